"""The warning that a fit gives, and the words that its messages share."""

import math

from .protocol import Smoothable

AIC_WITH_PRIORS = (
    "AIC and likelihood ratios presume maximum likelihood, and a fit with priors lies below that "
    "maximum, by more the more its priors say. Choose among models fitted without priors, and "
    "then add them."
)


class FitWarning(UserWarning):
    """A fit, or a part of it, should not be trusted."""


def state_name(model: Smoothable) -> str:
    """What a message calls the latent state. Only a set of patches has a greatest one."""
    return "occupancy" if model.ceiling < math.inf else "abundance"


def interval_name(priors: object) -> str:
    """What a message calls the interval of an estimate, in a fit with or without priors."""
    return "credible interval" if priors else "confidence interval"


def as_option(rate: str, formula: str) -> str:
    """A formula as a user types it in a call."""
    return f"{rate}={formula!r}" if '"' in formula else f'{rate}="{formula}"'
