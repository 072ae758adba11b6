"""Probe the edges of a sample for a tail that the ODE solver has cut off.

Where fixed steps blow up, the density looks like 0 and no draw is ever made there. So the draws alone cannot show the
fault. The probes lie on rays that start at the most extreme draws and lead outwards.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from calib.posterior.posterior import Positions

Probes = Float[np.ndarray, "ray distance unknown"]
ByProbe = Float[np.ndarray, "ray distance"]

_DISTANCES = np.array([0, 0.03, 0.1, 0.3, 1, 3])
"""Along a ray, in standard deviations of the unknown that it follows."""
_MAX_RAYS = 128
_MAX_DISAGREEMENT = 0.4
"""The most by which two solvers' densities at a probe may differ, as a share of the density at its ray's start."""
_MAX_CANCELLATION = 1e9
"""A log likelihood larger than this leaves no digits of the log prior in their sum."""


class LogDensities(NamedTuple):
    """The parts of the log density at each probe, each up to a constant."""

    prior: ByProbe
    reference_likelihood: ByProbe


def probes_beyond(positions: Positions) -> Probes:
    """Return points on rays from the least and the greatest draw of each unknown.

    One ray changes that unknown alone. Another changes the rest too, by their regression on it, to follow a ridge.
    If that gives too many rays, those of the unknowns whose draws stop most abruptly are kept.
    """
    offsets = positions - positions.mean(axis=0)
    sds = offsets.std(axis=0)
    scores = offsets / np.where(sds > 0, sds, 1.0)

    # Each unknown has two edges. The lower one is the upper edge of its negative.
    by_edge = np.hstack([scores, -scores])
    tail_widths = by_edge.max(axis=0) - np.quantile(by_edge, 0.95, axis=0)
    edges = np.argsort(tail_widths)[: _MAX_RAYS // 2]

    starts = positions[by_edge[:, edges].argmax(axis=0)]
    along_axis = np.vstack([np.diag(sds), -np.diag(sds)])[edges]
    along_ridge = by_edge[:, edges].T @ offsets / len(positions)
    directions = np.vstack([along_axis, along_ridge])
    return np.tile(starts, (2, 1))[:, None] + _DISTANCES[:, None] * directions[:, None]


def log_prior_from(potential: ByProbe, log_likelihood: ByProbe) -> ByProbe:
    """Recover the log prior from one solver's potential and log likelihood.

    Where that solver has failed, the last value on the ray stands in.
    """
    with np.errstate(invalid="ignore"):
        log_prior = -potential - log_likelihood
    is_known = np.isfinite(log_prior) & (np.abs(log_likelihood) < _MAX_CANCELLATION)
    last_known = np.maximum.accumulate(np.where(is_known, np.arange(len(_DISTANCES)), 0), axis=1)
    return np.take_along_axis(np.where(is_known, log_prior, 0.0), last_known, axis=1)


def is_cut_off(densities: LogDensities, log_likelihood: ByProbe) -> bool:
    """Return whether a solver's `log_likelihood` is far from the reference's, where the density is not negligible."""
    with np.errstate(all="ignore"):
        reference = densities.prior + densities.reference_likelihood
        judged = densities.prior + np.nan_to_num(log_likelihood, nan=-np.inf, neginf=-np.inf)
        scale = np.maximum(reference[:, :1], reference)
        disagreement = np.abs(np.exp(reference - scale) - np.exp(judged - scale))
    # Where the reference itself has failed, this is NaN and counts for nothing.
    return bool((disagreement > _MAX_DISAGREEMENT).any())
