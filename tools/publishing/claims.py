"""The claims that the book must check, as `book/claims` lists them."""

import tomllib
from pathlib import Path
from typing import NamedTuple

from ..notebooks import BOOK


class Claim(NamedTuple):
    statement: str
    source: str = "this book"


class Section(NamedTuple):
    """One part of the ledger. Each claim needs a check in a page that matches `chapters`."""

    position: int
    title: str
    chapters: str
    claims: dict[str, Claim]


def read_sections(folder: Path = BOOK / "claims") -> list[Section]:
    sections, seen = [], set[str]()
    for path in sorted(folder.glob("*.toml")):
        table = tomllib.loads(path.read_text("utf-8"))
        claims = {name: Claim(**entry) for name, entry in table.pop("claims").items()}
        if repeated := seen & claims.keys():
            raise ValueError(f"{path.name} lists {', '.join(sorted(repeated))} a second time")
        seen |= claims.keys()
        sections.append(Section(**table, claims=claims))
    return sorted(sections, key=lambda section: section.position)
