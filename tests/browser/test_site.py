"""The built book, as a reader meets it."""

import re
from functools import cache
from urllib.parse import unquote, urlsplit

import pytest

from tools.publishing import contents
from tools.publishing.browser import DESKTOP, PHONE, open_page, serve
from tools.publishing.site import HTML

pytestmark = pytest.mark.browser

PAGES = {page.name: page for page in contents.pages()}

# Mathematics that runs past its box, and cannot be scrolled to its end.
CUT_OFF = """all => all.filter(math => {
    const holder = math.closest('.math');
    const box = holder.tagName == 'DIV' ? math.parentElement : holder;
    box.scrollLeft = 1e4;
    const scrolls = ['auto', 'scroll'].includes(getComputedStyle(box).overflowX);
    const beyond = math.getBoundingClientRect().right - holder.getBoundingClientRect().right;
    return beyond > 2 || (box.scrollLeft > 2 && !scrolls);
}).map(math => math.parentElement.textContent)"""

PROSE = """() => {
    const copy = document.querySelector('article').cloneNode(true);
    copy.querySelectorAll('pre, code, mjx-container, script, style').forEach(part => part.remove());
    return copy.textContent;
}"""


@pytest.fixture(scope="module")
def address(browser, html):
    with serve(html) as address:
        yield address


@pytest.fixture(scope="module")
def faults():
    return []


@pytest.fixture(scope="module")
def tab(browser, address, faults):
    """One tab for all the pages, since a new one costs as much as typesetting a chapter."""
    tab = browser.new_page()

    def refuse(route):
        faults.append(f"asked for {route.request.url}")
        route.abort()

    tab.route(re.compile(f"^(?!{re.escape(address)})"), refuse)
    tab.on("response", lambda response: response.ok or faults.append(f"failed: {response.url}"))
    tab.on("pageerror", lambda error: faults.append(str(error)))
    return tab


@pytest.fixture
def page(tab, faults):
    """A page that may load nothing from elsewhere, and must meet no error."""
    faults.clear()
    tab.set_viewport_size(DESKTOP)
    yield tab
    tab.goto("about:blank")
    assert not faults


@cache
def anchors(path):
    return {"", *re.findall(r'\bid="([^"]+)"', path.read_text("utf-8"))}


@pytest.mark.parametrize("name", PAGES)
def test_page(page, address, name):
    open_page(page, f"{address}/{name}.html")
    assert (
        page.locator("article .math").count() == page.locator("article .math mjx-container").count()
    )
    assert page.locator("mjx-merror, mjx-mtext[style*='red']").count() == 0
    assert not re.findall(
        r".{0,20}(?:\$|\\[a-zA-Z(\[]|\{[a-z:]+\}|:::|`|\*\*\w[\w .]*\*\*).{0,20}",
        page.evaluate(PROSE),
    )

    images = page.locator("article img").evaluate_all(
        "all => all.map(i => [i.naturalWidth, i.alt])"
    )
    assert all(width > 0 and len(alt.split()) > 4 for width, alt in images)
    for link in page.locator("a[href]").evaluate_all("all => all.map(a => a.href)"):
        if link.startswith(address):
            target = HTML / unquote(urlsplit(link).path[1:])
            assert target.is_file(), link
            assert target.suffix != ".html" or unquote(urlsplit(link).fragment) in anchors(
                target
            ), link

    solutions = page.locator("details.solution")
    assert solutions.count() == page.locator(".exercise").count()
    assert all(solution.locator(".cell_input").count() for solution in solutions.all())

    sliders = page.locator(".spom-slider")
    is_chapter = PAGES[name].is_notebook and name not in ("book/intro", "book/reference/errata")
    assert (sliders.count() > 0) == is_chapter
    for slider in sliders.all():
        control, shown = slider.locator("input"), slider.locator("img:visible")
        control.press("Home")
        frames = [shown.get_attribute("src")]
        for _ in range(int(control.get_attribute("max"))):
            control.press("ArrowRight")
            frames.append(shown.get_attribute("src"))
        assert len(set(frames)) == len(frames) > 2
        control.click(position={"x": 2, "y": 10})
        assert shown.get_attribute("src") == frames[0]

    download = page.locator("a.btn-download-source-button").evaluate("a => a.href")
    assert download == f"{address}/notebooks/{PAGES[name].reader_file}"
    assert page.locator(".spom-run").count() == (PAGES[name].is_notebook and name != "book/intro")
    assert page.locator(".btn-source-repository-button").count() == bool(contents.address())
    has_binder = bool(contents.address()) and PAGES[name].is_notebook
    assert (page.locator("a[href*='mybinder.org']").count() > 0) == has_binder

    page.set_viewport_size(PHONE)
    page.evaluate("document.querySelectorAll('details').forEach(box => box.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert not page.locator("article mjx-math").evaluate_all(CUT_OFF)


def test_search(page, address):
    page.goto(f"{address}/search.html?q=Ricker")
    page.locator("ul.search a", has_text="Fixed points, cycles and chaos").first.wait_for()
    assert page.locator("ul.search li").count() > 3


#: As a reader types them, with a hyphen for a dash.
TERMS = (
    "probability distribution", "confidence interval", "prediction interval", "credible interval",
    "demographic stochasticity", "environmental stochasticity", "heterogeneity", "overdispersion",
    "identifiability", "latent state", "hidden Markov model", "state-space model", "N-mixture",
    "Dail-Madsen", "carrying capacity", "metapopulation capacity", "dispersal kernel",
    "compiled routine", "numerical check", "diagnostic", "goodness-of-fit test",
    "population viability analysis", "incidence function model", "dynamic occupancy model",
    "gradient", "maximize", "maximise", "local maximum", "link function", "logit", "connectivity",
    "lattice", "rescue effect",
)  # fmt: skip


def test_the_search_box_finds_the_words_of_the_field(page, address):
    page.goto(f"{address}/search.html?q=Ricker")
    page.locator("ul.search a").first.wait_for()
    # The query that the box runs, without the wait while each result's excerpt is fetched.
    find = "term => Search._performSearch(...Search._parseQuery(term)).map(result => result[0])"
    found = {term: set(page.evaluate(find, term)) for term in TERMS}
    assert not [term for term in TERMS if not found[term]]
    taught = {term for term in TERMS if any("/reference/" not in name for name in found[term])}
    assert set(TERMS) - taught <= {"maximise"}


def test_the_front_door(page, address):
    page.goto(f"{address}/index.html")
    page.wait_for_url("**/intro.html")
    assert "Patches, counts and chaos" in page.title()
