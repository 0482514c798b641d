"""The salamander model on a dense NumPy lattice, fitted with finite differences: the baseline.

It is written to be quick, with every step a matrix product, and is given the least bound at each
site that leaves the maximum right to 0.001.
"""

import numpy as np
from scipy import optimize, special, stats

from spomlib.common.types import Array


def log_likelihood(theta: Array, counts: Array, bounds: list[int]) -> float:
    """`theta`: three abundances, fecundity, two immigrations, two survivals, two detections."""
    *first, births, young_in, adults_in = np.exp(theta[:6])
    young, adult, *detection = special.expit(theta[6:])
    n = np.arange(max(bounds) + 1)
    offset = n - n[:, None]
    thin_young, thin_adult = (stats.binom.pmf(n, n[:, None], s) for s in (young, adult))
    to_second = thin_young @ stats.poisson.pmf(offset, young_in)
    to_adult = thin_young @ stats.poisson.pmf(offset, adults_in)
    offspring = stats.poisson.pmf(n, births * n[:, None] + young_in)
    # By adults now, recruits and adults next.
    stay = np.where(offset >= 0, thin_adult[:, offset], 0)
    start = [stats.poisson.pmf(n, mean) for mean in first]
    y, present = counts[..., None], np.arange(2 * len(n))
    seen = stats.binom.pmf(np.nan_to_num(y), present, np.array(detection)[:, None])
    seen = np.where(np.isnan(y), 1.0, seen).prod(axis=2)

    total = 0.0
    for site, bound in enumerate(bounds):
        k = slice(bound + 1)
        joint = np.einsum("a,b,c->abc", *(pmf[k] for pmf in start))
        for t, (juveniles, adults) in enumerate(seen[site]):
            if t:
                joint = to_second[k, k].T @ joint.transpose(2, 0, 1) @ to_adult[k, k]
                joint = np.tensordot(offspring[k, k], joint @ stay[k, k, k], axes=(0, 0))
            joint = joint * juveniles[n[k, None] + n[k], None] * adults[k]
            mass = joint.sum()
            total, joint = total + np.log(mass), joint / mass
    return total


def fit(counts: Array) -> float:
    """The maximum, with a Hessian by finite differences for the standard errors."""
    bounds = [int(2.5 * np.nanmax(site)) + 18 for site in counts]

    def deviance(theta: Array) -> float:
        return -log_likelihood(theta, counts, bounds)

    start = np.r_[np.log([2, 2, 4, 0.5, 0.2, 0.4]), 0.4, 0.4, 0, 0]
    best = optimize.minimize(deviance, start, method="L-BFGS-B")
    steps = 1e-4 * np.eye(len(start))
    once = [deviance(best.x + step) for step in steps]
    hessian = np.zeros_like(steps)
    for i, j in zip(*np.triu_indices(len(start)), strict=True):
        twice = deviance(best.x + steps[i] + steps[j])
        hessian[i, j] = hessian[j, i] = (twice - once[i] - once[j] + best.fun) / 1e-8
    np.linalg.pinv(hessian)
    return -best.fun
