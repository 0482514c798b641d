"""Run every comparison side by side, and print a Markdown table."""

import argparse
import os
import platform
import warnings
from itertools import chain
from pathlib import Path

import numba
import numpy as np

import spomlib as sp

from . import advised, field, landscapes, large, scaling, stages, synthetic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--slow",
    action="store_true",
    help="add the fit that takes unmarked 20 minutes, and all pairs of options",
)
parser.add_argument(
    "--tits",
    type=Path,
    metavar="CSV",
    help="add the crested tits, with elevation and forest, from this file",
)
parser.add_argument(
    "--no-field", action="store_true", help="leave out all that needs the field data"
)
options = parser.parse_args()
warnings.simplefilter("ignore", sp.FitWarning)

versions = f"Python {platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}"
print(f"{os.cpu_count()} cores, {platform.machine()}, {versions}\n")
print("| work | spomlib | against | ratio | target |\n|---|---|---|---|---|", flush=True)
on_data = (
    ()
    if options.no_field
    else chain(
        field.rows(options.slow), advised.rows(options.tits, options.slow), landscapes.rows()
    )
)
for row in chain(
    synthetic.gradients(),
    synthetic.scaling(),
    large.rows(),
    scaling.rows(),
    stages.rows(),
    [synthetic.simulation()],
    on_data,
):
    print(row, flush=True)
print("", *synthetic.cold_starts(), sep="\n")
