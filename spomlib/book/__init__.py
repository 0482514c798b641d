"""What the book's chapters share: numerical checks, seeds, sliders and the figure style.

Start with `check`, which compares two independent routes to one quantity. Here they are a
simulation and the exact probability, with a tolerance that allows for the sampling error:

>>> import spomlib as sp
>>> process = sp.Branching(s=0.8, m=0.7)
>>> paths = process.simulate(n0=1, steps=3, size=10_000, rng=sp.book.rng(1))
>>> exact = process.extinction_probability(by=3)
>>> routes = {"simulation": (paths[:, 3] == 0).mean(), "formula": exact}
>>> tolerance = sp.book.frequency_tolerance(exact, trials=10_000)
>>> sp.book.check("extinct", "extinct in 3 steps", routes, atol=tolerance)
✓ extinct in 3 steps: simulation against formula; difference ..., tolerance 0.02

Notes
-----
In the source, `checks` has the comparisons, `monte_carlo` the seeds and tolerances, and `figures`
the style and the slider. `parameters` reads the range of each parameter in a chapter, and
`exploring` keeps a reader's notebook running outside those ranges.
"""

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
