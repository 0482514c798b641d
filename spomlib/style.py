"""The one look of every figure, in the book and in the library's own plots.

The colours are Okabe and Ito's, made for readers with colour blindness, but for a truer red.
Figures keep an opaque white ground, so that they read the same on a light and on a dark page.
"""

from typing import Any, NamedTuple

import matplotlib as mpl
from cycler import cycler


class Palette(NamedTuple):
    """The colours by name, in the order in which a plot takes them."""

    blue: str = "#0072B2"
    red: str = "#CC3311"
    green: str = "#009E73"
    orange: str = "#E69F00"
    purple: str = "#CC79A7"
    sky: str = "#56B4E9"
    grey: str = "#767676"
    black: str = "#1A1A1A"


colors = Palette()

RC: dict[Any, Any] = {
    "figure.figsize": (7.0, 3.8),
    "figure.dpi": 100,
    "figure.facecolor": "white",
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "savefig.facecolor": "white",
    "font.size": 10.5,
    "text.color": colors.black,
    "axes.facecolor": "white",
    "axes.edgecolor": colors.grey,
    "axes.labelcolor": colors.black,
    "axes.prop_cycle": cycler(color=list(colors)),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.axisbelow": True,
    "xtick.color": colors.grey,
    "xtick.labelcolor": colors.black,
    "ytick.color": colors.grey,
    "ytick.labelcolor": colors.black,
    "grid.color": "#E4E4E4",
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "image.cmap": "cividis",
}


def styled() -> Any:
    """Apply the style within ``with styled():`` or under ``@styled()``, and nowhere else."""
    return mpl.rc_context(RC)
