"""What the book's chapters share: checks, seeds, sliders and the figure style."""

from ..style import colors
from .checks import CheckFailed, check, check_bound, check_differs, check_rate
from .figures import slider, use_style
from .monte_carlo import frequency_tolerance, monte_carlo_tolerance, rng

__all__ = [
    "CheckFailed",
    "check",
    "check_bound",
    "check_differs",
    "check_rate",
    "colors",
    "frequency_tolerance",
    "monte_carlo_tolerance",
    "rng",
    "slider",
    "use_style",
]
