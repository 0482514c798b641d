"""The book's pages in order, and where the project is published."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import yaml

from ..notebooks import ROOT

ADDRESS = "GITHUB_REPOSITORY"


class Page(NamedTuple):
    """One entry of `_toc.yml`. The introduction is in place 0, and in no part."""

    place: int
    name: str
    part: str

    @property
    def source(self) -> Path:
        notebook = ROOT / f"{self.name}.ipynb"
        return notebook if notebook.exists() else notebook.with_suffix(".md")

    @property
    def is_notebook(self) -> bool:
        return self.source.suffix == ".ipynb"

    @property
    def reader_file(self) -> str:
        """The name of the reader's copy, which sorts in the book's order."""
        return f"{self.place:02}-{self.source.name}"


class Address(NamedTuple):
    repository: str
    site: str


def pages() -> list[Page]:
    toc = yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8"))
    entries = [(c["file"], part["caption"]) for part in toc["parts"] for c in part["chapters"]]
    return [Page(place, *entry) for place, entry in enumerate([(toc["root"], ""), *entries])]


def address() -> Address | None:
    """The project on GitHub, and its book on GitHub Pages, if the setting names them."""
    if not (setting := os.environ.get(ADDRESS)):
        return None
    if not re.fullmatch(r"[\w.-]+/[\w.-]+", setting):
        raise SystemExit(f"{ADDRESS} must have the form owner/name, not {setting!r}")
    owner, name = setting.split("/")
    host = f"{owner.lower()}.github.io"
    site = f"https://{host}" if name.lower() == host else f"https://{host}/{name}"
    return Address(f"https://github.com/{setting}", site)
