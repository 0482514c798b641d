"""Plain Markdown from the built HTML, in which Sphinx has resolved every reference and number."""

import posixpath
import re
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from bs4 import BeautifulSoup, Tag
from markdownify import MarkdownConverter

from ..publishing.contents import Page, address, pages

BIBLIOGRAPHY = "book/reference/bibliography"
WORKS_CITED = "Works cited"
HEADINGS = ["h1", "h2", "h3", "h4"]


class Site:
    """The built pages."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.pages = {page.name: page for page in pages()}
        self.article = cache(self._read_article)

    def _read_article(self, name: str) -> Tag:
        html = (self.folder / f"{name}.html").read_text("utf-8")
        part = html[html.index("<article") : html.rindex("</article>")]
        article = BeautifulSoup(part, "html.parser")
        for extra in article.select("a.headerlink, .spom-run, .toctree-wrapper, script"):
            extra.decompose()
        return article

    def target(self, origin: Page, href: str) -> tuple[Page, str] | None:
        """The page and the id that a link names, or None if it leaves the book."""
        url = urlsplit(href)
        if url.scheme:
            return None
        name = posixpath.normpath(posixpath.join(posixpath.dirname(origin.name), url.path))
        return self.pages[name.removesuffix(".html")] if url.path else origin, unquote(url.fragment)

    def element(self, page: Page, identifier: str) -> Tag:
        if found := self.article(page.name).find(id=identifier):
            return found
        raise SystemExit(f"A link leads to #{identifier}, which {page.name} does not have")


class PageConverter(MarkdownConverter):
    """Converts parts of one page, and gathers the works that they cite."""

    def __init__(self, site: Site, page: Page) -> None:
        super().__init__(heading_style="atx", bullets="-", code_language_callback=_language)
        self.site, self.page = site, page
        self.cited: dict[str, Tag] = {}

    def markdown(self, element: Tag) -> str:
        return self.process_tag(element).strip()  # type: ignore[attr-defined]

    def works_cited(self) -> str:
        entries = sorted(self.cited.values(), key=lambda entry: entry.sourceline or 0)
        lines = [f"- {self.markdown(entry.select('p')[0])}" for entry in entries]
        return "\n".join([f"## {WORKS_CITED}\n", *lines]) if lines else ""

    def escape(self, text: str, parent_tags: set[str]) -> str:
        return re.sub(r"([*_$|])", r"\\\1", text).replace("<", "&lt;")

    def convert_a(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        href = str(el["href"])
        if target := self.site.target(self.page, href):
            href = self._link(*target)
        return f"[{text}]({href.replace('(', '%28').replace(')', '%29')})"

    def _link(self, page: Page, identifier: str) -> str:
        if page.name == BIBLIOGRAPHY and identifier:
            self.cited[identifier] = self.site.element(page, identifier)
            return _fragment(WORKS_CITED)
        # A published notebook is often downloaded alone, and then has no neighbours.
        if page != self.page and (published := address()):
            return f"{published.site}/{page.name}.html" + f"#{identifier}" * bool(identifier)
        file = page.reader_file * (page != self.page or not identifier)
        return file + (
            _fragment(_heading(self.site.element(page, identifier))) if identifier else ""
        )

    def convert_span(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        if _has(el, "math"):
            return f"${_tex(el, parent_tags)}$"
        return f"**{text.strip()}** " if _has(el, "caption-number") else text

    def convert_div(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        text = text.strip()
        if _has(el, "math"):
            number = "".join(rf" \tag{{{n.text.strip('()')}}}" for n in el.select(".eqno"))
            text = f"$${_tex(el, parent_tags)}{number}$$"
        elif el.get("id") == "proof":
            text = f"**Proof.**{text.removeprefix('Proof.')}" + (
                "\n\n∎" if text[-2:] == "$$" else " ∎"
            )
        elif _has(el, "admonition"):
            text = "\n".join(f"> {line}".rstrip() for line in text.splitlines())
        return f"\n\n{text}\n\n"

    def convert_p(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        # A line break within a paragraph would show as one on GitHub.
        text = " ".join(text.split())
        if _has(el, "rubric") or (_has(el, "admonition-title") and not text.startswith("**")):
            text = f"**{text}**"
        return f" {text} " if "_inline" in parent_tags else f"\n\n{text}\n\n"

    def convert_code(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        code = super().convert_code(el, text, parent_tags)  # type: ignore[misc]
        return code.replace("|", r"\|") if "table" in parent_tags else code

    def convert_em(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        # The API page sets each piece of a type in italics, and Markdown cannot join them.
        return text if el.find_parent(class_="field-list") else f"*{text}*"

    def convert_dt(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        """A term that can be linked to becomes a heading, since Jupyter scrolls only to those."""
        if not el.get("id"):
            return f"\n\n**{text.strip()}**\n\n"
        signature = f"\n\n`{el.text.strip()}`" * _has(el, "sig")
        return f"\n\n### {self.escape(_heading(el), parent_tags)}{signature}\n\n"

    def convert_dd(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"\n\n{text.strip()}\n\n"


def _has(element: Any, css_class: str) -> bool:
    return css_class in element.get("class", ())


def _tex(element: Tag, parent_tags: set[str]) -> str:
    """On one line, or Jupyter would take the marks of a quotation for part of it."""
    source = "".join(element.find_all(string=True, recursive=False)).strip()
    tex = " ".join(source[2:-2].split())
    # Sphinx wraps every equation of several lines in this.
    if inner := re.fullmatch(
        r"\\begin\{split\} ?(\\begin.*\\end\{\w+\}[.,]?) ?\\end\{split\}", tex
    ):
        tex = inner[1]
    return tex.replace(r"\|", r"\Vert ").replace("|", r"\vert ") if "table" in parent_tags else tex


def _language(pre: Tag) -> str:
    box = pre.find_parent(class_=re.compile("^highlight-"))
    return "python" if box and _has(box, "highlight-python") else "text"


def _heading(element: Tag) -> str:
    """The text of the heading that an element falls under."""
    if element.name == "dt":
        return str(element["id"]) if _has(element, "sig") else element.text
    # A section's label stands just before its heading.
    if element.name == "section" or (
        not element.text and element.css.match(":has(+ h1, + h2, + h3)")
    ):
        element = element.find_all_next(HEADINGS, limit=1)[0]
    above = [element] * (element.name in HEADINGS) + element.find_all_previous(HEADINGS)
    # Jupyter's name for a heading with mathematics in it differs from version to version.
    return next(heading.text for heading in above if not heading.select(".math"))


def _fragment(heading: str) -> str:
    """Jupyter names a heading by its text."""
    return "#" + quote(heading.replace(" ", "-"), safe="")
