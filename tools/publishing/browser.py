"""Open a built page in headless Chromium, served on loopback, and take pictures of it."""

import argparse
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, FloatRect, Page, ViewportSize, sync_playwright

from ..notebooks import BUILD

DESKTOP = ViewportSize(width=1280, height=900)
PHONE = ViewportSize(width=375, height=740)
STRIP = 2000


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_: Any) -> None:
        pass


def find_chromium() -> str | None:
    """The browser named by SPOMLIB_CHROMIUM, or else the first on the PATH."""
    names = [os.environ.get("SPOMLIB_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


@contextmanager
def serve(folder: Path) -> Iterator[str]:
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=find_chromium(), args=["--disable-gpu", "--disable-quic"]
        )
        try:
            yield browser
        finally:
            browser.close()


def open_page(page: Page, url: str) -> None:
    """Load a page, and wait until its mathematics is typeset."""
    page.goto(url, timeout=120_000)
    page.evaluate(
        "async () => { await window.MathJax?.startup?.promise; await document.fonts.ready }"
    )


def photograph(path: Path, *, phone: bool = False, dark: bool = False) -> Iterator[Path]:
    """Write the page as pictures of a readable height, from top to bottom, under ``_build``."""
    site = next((above for above in path.parents if (above / "_static").is_dir()), path.parent)
    viewport, folder = PHONE if phone else DESKTOP, BUILD / "pictures" / path.stem
    shutil.rmtree(folder, ignore_errors=True)
    with serve(site) as address, chromium() as browser:
        page = browser.new_page(viewport=viewport, color_scheme="dark" if dark else "light")
        open_page(page, f"{address}/{path.relative_to(site).as_posix()}")
        height = page.evaluate("document.documentElement.scrollHeight")
        for number, top in enumerate(range(0, height, STRIP), start=1):
            strip = FloatRect(x=0, y=top, width=viewport["width"], height=min(STRIP, height - top))
            page.screenshot(path=folder / f"{number}.png", clip=strip, full_page=True)
            yield folder / f"{number}.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="an HTML file that tools.publishing.site wrote")
    parser.add_argument("--phone", action="store_true", help="at the width of a phone")
    parser.add_argument("--dark", action="store_true", help="in the dark theme")
    options = parser.parse_args()
    if not options.page.is_file():
        parser.error(f"{options.page} does not exist: build it with tools.publishing.site")
    for picture in photograph(options.page.resolve(), phone=options.phone, dark=options.dark):
        print(picture)


if __name__ == "__main__":
    main()
