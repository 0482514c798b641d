"""The sizes past which the library refuses to work, instead of exhausting the machine."""

#: The share of a site's likelihood that may be dropped at each period.
TOLERANCE = 1e-13

#: Sites × periods × visits × classes in one survey.
MAX_SURVEYS = 50_000_000

#: The largest number of occupied patches in a transition matrix (290 MB).
MAX_STATE = 6_000

#: The largest number of occupied patches in an exact distribution that needs no matrix.
MAX_PMF_STATE = 2_000_000

#: Numbers in one result (8 bytes each).
MAX_VALUES = 100_000_000

#: Steps of one path or orbit, periods of a simulated survey, or years of a forecast.
MAX_STEPS = 10_000_000

#: Draws of a forecast or replicates of a bootstrap. Each takes a likelihood or a whole fit.
MAX_REPEATS = 1_000_000

#: The largest mean of a simulated count: half the range of a 64-bit integer.
MAX_COUNT = 2**62


class LimitError(ValueError):
    """The result cannot be computed to its tolerance within the limits of size."""


def refuse_over(limit: int, size: float, what: str, advice: str = "") -> None:
    if size > limit:
        shown = f"{size:,.0f}" if size < 1e18 else "more than 10^18"
        raise LimitError(f"{what} would be {shown}, and the limit is {limit:,}{advice}")
