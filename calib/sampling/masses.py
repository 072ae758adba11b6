"""Estimate the regions' masses by bridge sampling (Meng and Wong 1996), between their draws and their maps'.

The estimates decide how often a jump to each region is proposed, and which regions are too small to matter. The shares
that are reported come from the draws, and do not depend on them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from calib.sampling.mixture import log_memberships
from calib.sampling.regions import Region, thinned
from calib.sampling.target import Target
from calib.sampling.transport import to_latent, to_position

_BRIDGE_DRAWS = 400
_MIN_SHARE = 0.002
"""Less mass than this is within the Monte Carlo error of any quantile that is reported."""


class LogMass(NamedTuple):
    """An estimate, with two more that err in known directions. Behind a poor map they are far apart."""

    estimate: float
    low: float
    """From importance sampling with the map's draws."""
    high: float
    """The mean log ratio at the region's draws, which exceeds the log mass by a Kullback-Leibler divergence."""


def weighed(target: Target, regions: Sequence[Region], rng: np.random.Generator) -> list[Region]:
    """Return the regions with their masses, the largest first.

    Any is left out that, even by its high estimate, has less than `_MIN_SHARE` of another's low estimate.
    """
    if len(regions) == 1:
        return list(regions)
    masses = [log_mass(target, regions, index, rng) for index in range(len(regions))]
    min_log_mass = max(mass.low for mass in masses) + np.log(_MIN_SHARE)
    kept = [
        replace(region, mode=replace(region.mode, log_mass=mass.estimate))
        for region, mass in zip(regions, masses, strict=True)
        if max(mass) >= min_log_mass
    ]
    return sorted(kept, key=lambda region: -region.mode.log_mass)


def log_mass(target: Target, regions: Sequence[Region], index: int, rng: np.random.Generator) -> LogMass:
    """Estimate the mass of one region's component."""
    transports = [region.transport for region in regions]
    region = regions[index]

    # Both are logs of the ratio of the component's density to that of the map's normal distribution.
    positions = thinned(region.positions, _BRIDGE_DRAWS)
    latent, log_jacobian = to_latent(region.transport, positions, np)
    at_draws = log_jacobian + (latent**2).sum(axis=1) / 2 - thinned(region.potentials, _BRIDGE_DRAWS)
    at_draws += log_memberships(transports, positions)[index]

    latent = rng.standard_normal(latent.shape)
    proposals, log_jacobian = to_position(region.transport, latent, np)
    at_proposals = log_jacobian + (latent**2).sum(axis=1) / 2 - [target.potential(point) for point in proposals]
    at_proposals += log_memberships(transports, proposals)[index]

    # The optimal bridge is the offset of a logistic regression that tells the two samples apart by those ratios.
    def imbalance(estimate: float) -> float:
        return special.expit(at_proposals - estimate).sum() - special.expit(estimate - at_draws).sum()

    log_count = np.log(len(latent))
    least, most = at_draws.min() - log_count, max(at_draws.max(), at_proposals.max()) + log_count + 1
    return LogMass(
        estimate=float(least if imbalance(least) <= 0 else optimize.brentq(imbalance, least, most)),
        low=float(special.logsumexp(at_proposals) - log_count),
        high=float(at_draws.mean()),
    )
