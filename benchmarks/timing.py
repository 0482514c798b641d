"""Timing, and the rows of the table that reports it."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    ratio: float
    target: float
    #: Whether the ratio should be at least the target, or at most.
    at_least: bool

    def __str__(self) -> str:
        met = self.ratio >= self.target if self.at_least else self.ratio <= self.target
        ratio = f"{self.ratio:,.0f}" if self.ratio >= 20 else f"{self.ratio:.3g}"
        target = f"{'≥' if self.at_least else '≤'} {self.target:,g}, {'met' if met else 'MISSED'}"
        return f"| {self.work} | {self.ours} | {self.against} | {ratio} | {target} |"


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time after one call to warm up, and the result."""
    result, times = work(), []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def seconds(value: float) -> str:
    return (
        f"{value * 1e3:.3g} ms"
        if value < 0.1
        else f"{value:.3g} s"
        if value < 100
        else f"{value:,.0f} s"
    )
