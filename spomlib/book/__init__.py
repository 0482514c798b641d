"""What the book's chapters share: checks, seeds, sliders and the figure style."""

from spomlib.style import colors

from .checks import CheckFailed, check, check_bound, check_differs, check_rate, not_applicable
from .exploring import explore
from .figures import slider, use_style
from .monte_carlo import frequency_tolerance, monte_carlo_tolerance, rng

__all__ = [
    "CheckFailed",
    "check",
    "check_bound",
    "check_differs",
    "check_rate",
    "colors",
    "explore",
    "frequency_tolerance",
    "monte_carlo_tolerance",
    "not_applicable",
    "rng",
    "slider",
    "use_style",
]
