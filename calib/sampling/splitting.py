"""Make new regions where the chains show what the search for modes has missed.

Chains may settle apart, in modes that nothing had found. Or a region may have two lobes, joined by a neck that the
chains seldom pass. Either way, a map for each part and jumps between them do what one map cannot.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.sampling.diagnostics import quick_ess
from calib.sampling.kernel import Transitions
from calib.sampling.regions import MIN_DRAWS, Region, joined, normal_approximation, settled_groups
from calib.sampling.warmup import first_step_size

_POOR_ESS_PER_DRAW = 0.05
_GOOD_ESS_PER_DRAW = 0.1
"""There are lobes if the ESS per draw is poor over all chains together, but good within most single chains."""
_PIECES = 2
"""A chain is judged alone in this many pieces, since it may have changed lobes in one of them."""


def settled_regions(draws: Transitions, rng: np.random.Generator) -> list[Region]:
    """Return a new region for each group of chains that has settled apart. The list is empty if all are together."""
    labels = settled_groups(draws.position)
    if not labels.any():
        return []
    late = draws.last(draws.potential.shape[1] // 2)
    regions = []
    for label in np.unique(labels):
        own = late.of_chains(labels == label)
        factor = normal_approximation(*joined(own)).factor
        regions.append(replace(Region.of(own, factor, first_step_size(len(factor)), rng), dense_cost=np.inf))
    return regions


def lobes(region: Region, draws: Transitions) -> Sequence[Region]:
    """Return a region's two lobes, if its `draws` show any. Each has the region's map, and its part of the examples."""
    ess = quick_ess(draws.position)
    slowest = int(ess.argmin())
    if ess[slowest] > _POOR_ESS_PER_DRAW * draws.potential.size or draws.potential.shape[1] < _PIECES * MIN_DRAWS:
        return ()
    pieces = [piece for chain in draws.position[..., slowest] for piece in np.array_split(chain, _PIECES)]
    if np.median([quick_ess(piece[None, :, None]) / len(piece) for piece in pieces]) < _GOOD_ESS_PER_DRAW:
        return ()

    positions, potentials = joined(draws)
    cut = _best_cut(positions[:, slowest])
    is_below = positions[:, slowest] < cut
    if min(is_below.sum(), (~is_below).sum()) < MIN_DRAWS:
        return ()
    is_example_below = region.examples.position[:, slowest] < cut
    return [
        replace(
            region.with_draws(positions[own], potentials[own]),
            mode=normal_approximation(positions[own], potentials[own]),
            examples=region.examples.where(own_examples),
        )
        for own, own_examples in ((is_below, is_example_below), (~is_below, ~is_example_below))
    ]


def _best_cut(values: np.ndarray) -> float:
    """Return the threshold that leaves the least variance within the two parts (Otsu 1979)."""
    ordered = np.sort(values)
    below = np.arange(1, len(ordered))
    sums_below = np.cumsum(ordered - ordered.mean())[:-1]
    best = np.argmax(sums_below**2 / (below * (len(ordered) - below)))
    return float(ordered[best : best + 2].mean())
