"""Print the built book with Chromium, as one PDF with contents, page numbers and the solutions."""

import io
from collections.abc import Sequence
from html import escape
from itertools import groupby
from pathlib import Path
from urllib.parse import urljoin

import yaml
from bs4 import BeautifulSoup, Tag
from pypdf import PdfReader

from ..notebooks import BUILD, ROOT
from ..reader.markdown import Site
from . import site
from .browser import chromium, find_chromium, open_page, serve
from .contents import Page, pages

STYLE = Path(__file__).with_name("pdf.css")
PAGE_NUMBER = (
    '<div style="width: 100%; text-align: center; font: 9px sans-serif">'
    '<span class="pageNumber"></span></div>'
)
FILL_CONTENTS = """numbers => document.querySelectorAll('.spom-contents a').forEach(
    link => link.lastElementChild.textContent = numbers[link.hash.slice(1)])"""


def write_pdf(html: Path, chosen: Sequence[Page], path: Path) -> None:
    """Print some pages of the built site. Links to the others are left as text."""
    whole, root = _one_page(Site(html), chosen), pages()[0].name
    with serve(html) as address, chromium() as browser:
        tab = browser.new_page(color_scheme="light")
        tab.set_default_timeout(0)
        # It borrows the introduction's head, and so its place among the style sheets.
        url = f"{address}/{root}.html"
        tab.route(url, lambda route: route.fulfill(body=whole, content_type="text/html"))
        open_page(tab, url)

        def printed() -> bytes:
            return tab.pdf(
                prefer_css_page_size=True,
                print_background=True,
                display_header_footer=True,
                header_template="<span></span>",
                footer_template=PAGE_NUMBER,
                outline=True,
                tagged=True,
            )

        # Only a first printing tells on which page each chapter starts.
        draft = PdfReader(io.BytesIO(printed()))
        targets = {name.lstrip("/"): target for name, target in draft.named_destinations.items()}
        starts = {_id(p): draft.get_destination_page_number(targets[_id(p)]) for p in chosen}
        tab.evaluate(FILL_CONTENTS, {name: (start or 0) + 1 for name, start in starts.items()})
        path.write_bytes(printed())


def _one_page(built: Site, chosen: Sequence[Page]) -> str:
    config = yaml.safe_load((ROOT / "_config.yml").read_text("utf-8"))
    title, first = escape(config["title"]), built.folder / f"{pages()[0].name}.html"
    head = BeautifulSoup(first.read_text("utf-8"), "html.parser").select("head")[0]
    for part in head.select("title, script:not([src*=mathjax])"):
        if "MathJax" not in part.text:
            part.decompose()
    contents = []
    for part_name, members in groupby(chosen, lambda page: page.part):
        contents.append(f"<p>{escape(part_name)}</p>")
        for page in members:
            name = built.article(page.name).select("h1")[0].text if page.part else "Introduction"
            contents.append(f'<a href="#{_id(page)}"><span>{escape(name)}</span><span></span></a>')
    chapters = (f'<div id="{_id(p)}">{_for_paper(built, p, chosen)}</div>' for p in chosen)
    return (
        f'<!DOCTYPE html><html lang="en" data-theme="light"><head>{head.decode_contents()}'
        f"<title>{title}</title><style>{STYLE.read_text('utf-8')}</style></head>"
        f'<body class="bd-content"><div class="spom-cover"><p>{title}</p>'
        f"<p>{escape(config['author'])}, {config['copyright']}</p></div>"
        f'<div class="spom-contents"><h1>Contents</h1>{"".join(contents)}</div>'
        f"{''.join(chapters)}</body></html>"
    )


def _for_paper(built: Site, page: Page, chosen: Sequence[Page]) -> Tag:
    """A page's text with solutions open, folded code left out, and ids that no other page has."""
    article = built.article(page.name)
    for part in article.select("details.above-input, .spom-frame[hidden], .spom-slider input"):
        part.decompose()
    for solution in article.select("details.solution"):
        solution["open"] = ""
    for link in article.select("a.image-reference"):
        link.unwrap()
    for image in article.select("img:not([src^=data])"):
        image["src"] = urljoin(f"/{page.name}", str(image["src"]))
    for element in article.select("[id]:not(#proof, #proof-content)"):
        element["id"] = _id(page, str(element["id"]))
    for link in article.select("a[href]"):
        if target := built.target(page, str(link["href"])):
            if target[0] in chosen:
                link["href"] = f"#{_id(*target)}"
            else:
                link.unwrap()
    return article


def _id(page: Page, identifier: str = "") -> str:
    return f"p{page.place}-{identifier}"


def main() -> None:
    if not find_chromium():
        raise SystemExit("The PDF needs Chromium or Chrome on the PATH, or in SPOMLIB_CHROMIUM.")
    site.build()
    print("Printing the book. This takes a few minutes.", flush=True)
    write_pdf(site.HTML, pages(), path := BUILD / "book.pdf")
    print(f"The PDF is ready: {path}")


if __name__ == "__main__":
    main()
