"""Build one page on its own, outside the checkout, and take screenshots of it."""

import argparse
from pathlib import Path

from .browser import DESKTOP, PHONE, chromium, open_page, serve
from .site import render, stage_page, stage_settings

SHOT_HEIGHT = 1800


def screenshots(html: Path, name: str, folder: Path, *, dark: bool, phone: bool) -> None:
    """Photograph a built page from top to bottom, with its solutions open."""
    size = PHONE if phone else DESKTOP
    stem = f"{Path(name).stem}{'-dark' * dark}{'-phone' * phone}"
    for old in folder.glob(f"{stem}-[0-9]*.png"):
        old.unlink()
    with serve(html) as address, chromium() as browser:
        page = browser.new_page(viewport=size, color_scheme="dark" if dark else "light")
        open_page(page, f"{address}/{name}")
        page.evaluate("document.querySelectorAll('.solution').forEach(box => box.open = true)")
        page.set_viewport_size({"width": size["width"], "height": SHOT_HEIGHT})
        height = page.evaluate("document.documentElement.scrollHeight")
        for number, top in enumerate(range(0, height, SHOT_HEIGHT - 100), start=1):
            page.evaluate(f"window.scrollTo({{top: {top}, behavior: 'instant'}})")
            path = folder / f"{stem}-{number}.png"
            page.screenshot(path=path)
            print(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("folder", type=Path, help="where the site and the screenshots go")
    parser.add_argument("--dark", action="store_true")
    parser.add_argument("--phone", action="store_true")
    options = parser.parse_args()
    page, folder = options.page.resolve(), options.folder.resolve()

    source = folder / "_build" / "source"
    stage_settings(source)
    stage_page(page, source / page.name)
    (source / "cited.md").write_text("# Bibliography\n\n```{bibliography}\n```\n")
    (source / "_toc.yml").write_text(
        f"format: jb-book\nroot: {page.stem}\nchapters:\n- file: cited\n"
    )
    if not render(source, folder, strict=False):
        raise SystemExit("The page did not build.")
    html = folder / "_build" / "html"
    screenshots(html, f"{page.stem}.html", folder, dark=options.dark, phone=options.phone)


if __name__ == "__main__":
    main()
