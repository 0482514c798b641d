"""Tell a waiting user what is going on. Setting SPOMLIB_QUIET turns it all off."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

#: Seconds of work before a bar appears.
PATIENCE = 2.0

#: The unit of a bar that needs no updates from its owner.
EVALUATIONS = " evaluations"

_only_bar = threading.Lock()
_showing: list[Any] = []


def quiet() -> bool:
    """Whether stderr is for warnings and errors alone."""
    return bool(os.environ.get("SPOMLIB_QUIET"))


def tell(message: str) -> None:
    """Write one line on stderr."""
    if not quiet():
        print(f"spomlib: {message}", file=sys.stderr, flush=True)


def _watched() -> bool:
    """Whether stderr is a terminal or a notebook's cell."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class _Bar(tqdm):
    def __iter__(self) -> Iterator[Any]:
        """tqdm's own loop counts an item twice if something else updates the bar meanwhile."""
        for item in self.iterable:
            yield item
            self.update()


class _Hidden:
    """A bar that shows nothing, and unlike tqdm's costs nothing to make."""

    def __init__(self, items: Iterable[Any] | None) -> None:
        self.items = () if items is None else items

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)

    def update(self, n: float = 1) -> None:
        """Keep the clock of the bar that does show running."""
        for bar in _showing:
            bar.update(0)


def evaluated() -> None:
    """Count one evaluation of a likelihood, on a bar that counts them."""
    for bar in _showing:
        bar.update(int(bar.unit == EVALUATIONS))


@contextmanager
def progress(
    description: str,
    total: int | None = None,
    unit: str = "it",
    *,
    items: Iterable[Any] | None = None,
    shown: bool = True,
) -> Iterator[Any]:
    """A bar to `update`, or to loop over if it has `items`. Of nested bars the outermost shows."""
    wanted = shown and _watched() and not quiet()
    if not (wanted and _only_bar.acquire(blocking=False)):
        yield _Hidden(items)
        return
    try:
        options: Any = {"unit": unit, "delay": PATIENCE, "miniters": 0, "leave": False}
        with _Bar(items, description, total, **options) as bar:
            _showing.append(bar)
            yield bar
    finally:
        _showing.clear()
        _only_bar.release()
