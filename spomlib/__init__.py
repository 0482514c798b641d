"""Patch-occupancy models, and exact likelihoods for counts of open populations.

Start with `read_counts` and `OpenPopulation`. The book's API page lists all that is public.

The code has layers, and each imports only from those below it:

    `cli`                               the command
    `storage`, `datasets`, `book`       saved fits, the field data, and the chapters' checks
    `models`                            what can be fitted
    `fitting`                           how anything is fitted
    `plots`                             pictures of counts and of fits
    `surveys`, `engine`                 tables of counts, and the compiled likelihoods
    `reference`, `style`                the likelihood the plain way, and the figures' look
    `patches`, `pgf`                    patch-occupancy chains, and generating functions
    `common`                            what all of them need
"""

import lazy_loader

__version__ = "0.1.0"

# Names load on first use, so that `spomlib --help` does not wait for Numba and pandas.
# `__init__.pyi` lists them, for the loader and for type checkers alike.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
