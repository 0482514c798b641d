"""The sizes past which the patch models refuse to work, instead of exhausting the machine."""

from ..engine.limits import LimitError

#: The largest number of occupied patches in a transition matrix (290 MB).
MAX_STATE = 6_000

#: The largest number of occupied patches in an exact law that needs no matrix.
MAX_PMF_STATE = 2_000_000

#: Numbers in one result (8 bytes each).
MAX_VALUES = 100_000_000

#: Steps of one path or orbit.
MAX_STEPS = 10_000_000

#: The largest mean of a simulated count: half the range of a 64-bit integer.
MAX_COUNT = 2**62


def refuse_over(limit: int, size: float, what: str, advice: str = "") -> None:
    if size > limit:
        raise LimitError(f"{what} would be {size:,.0f}, and the limit is {limit:,}{advice}")
