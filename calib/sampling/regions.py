"""Define a region, the part of the posterior around one mode, and tell sets of draws apart."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from calib.sampling.diagnostics import smallest_ess
from calib.sampling.kernel import Transitions
from calib.sampling.metric import ByDraw
from calib.sampling.mixture import log_memberships
from calib.sampling.target import Matrix, Vector
from calib.sampling.training import Examples
from calib.sampling.transport import TransportMap, affine_map
from calib.sampling.warm_start import Mode, Points

MIN_DRAWS = 30
"""Fewer draws than this, in all chains, say too little about a region."""

_MAX_DRAWS = 1200
_MIN_DRAWS_TO_SETTLE = 100
_EDGE_QUANTILE = 0.02
_BULK_QUANTILE = 0.2
_MIN_GAP = 0.5
"""Two sets of draws are apart if their edges are this many of the narrower one's standard deviations apart. For two
normal distributions of one width, that takes 4.6 standard deviations between their means."""
_SHRINKAGE = 1e-6


@dataclass(frozen=True)
class Region:
    """What warm-up has learned of one mode. Checkpoints store these fields by name."""

    mode: Mode
    """Its `log_mass` is the latest estimate."""
    positions: Points
    """Recent draws, without tempering."""
    potentials: Float[np.ndarray, " point"]
    factor: Matrix
    """The dense metric."""
    dense_step_size: float
    dense_cost: float
    """The number of gradients that an effective draw took with the dense metric."""
    transport: TransportMap
    step_size: float
    """In the latent space of `transport`."""
    examples: Examples
    cycles: int = 0
    """The number of cycles of training that the map has had."""

    @classmethod
    def of(cls, draws: Transitions, factor: Matrix, step_size: float, rng: np.random.Generator) -> "Region":
        """Return the region of some draws, with an untrained map that does what the dense metric `factor` does."""
        positions, potentials = (thinned(values, _MAX_DRAWS) for values in joined(draws))
        return cls(
            mode=normal_approximation(positions, potentials),
            positions=positions,
            potentials=potentials,
            factor=factor,
            dense_step_size=step_size,
            dense_cost=cost_of(draws),
            transport=affine_map(positions.mean(axis=0), factor, rng),
            step_size=step_size,
            examples=Examples(positions[:0], positions[:0], potentials[:0]),
        )

    def with_draws(self, positions: Points, potentials: Float[np.ndarray, " point"]) -> "Region":
        """Return the region with these draws in place of its own, unless they are too few."""
        if len(positions) < MIN_DRAWS:
            return self
        return replace(self, positions=thinned(positions, _MAX_DRAWS), potentials=thinned(potentials, _MAX_DRAWS))


def region_at(regions: Sequence[Region], positions: np.ndarray) -> np.ndarray:
    """Return the index of the region with the greatest membership at each position."""
    return log_memberships([region.transport for region in regions], positions).argmax(axis=0)


def joined(draws: Transitions) -> tuple[Points, Float[np.ndarray, " point"]]:
    """Return the positions and the potentials of all chains together."""
    return np.concatenate(draws.position), draws.potential.ravel()


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)]


def cost_of(draws: Transitions) -> float:
    """Return the number of gradients that an effective draw took."""
    return float(draws.n_steps.sum() / smallest_ess(draws.position))


def normal_approximation(positions: Points, potentials: Float[np.ndarray, " point"]) -> Mode:
    """Describe some draws by their mean and covariance. The mass is left at 0."""
    return Mode(positions.mean(axis=0), float(potentials.min()), _covariance_root(positions), log_mass=-np.inf)


def are_apart(first: Points, second: Points) -> bool:
    """Return whether a gap lies between two sets of draws."""
    return _largest_gap(first, second, _EDGE_QUANTILE) > _MIN_GAP


def are_alike(first: Points, second: Points) -> bool:
    """Return whether the bulks of two sets of draws overlap."""
    return _largest_gap(first, second, _BULK_QUANTILE) < 0


def group(sets: Sequence[Points]) -> Int[np.ndarray, " set"]:
    """Number the groups of sets of draws that touch one another, directly or through other sets."""
    touches = np.eye(len(sets), dtype=bool)
    for first, second in itertools.combinations(range(len(sets)), 2):
        touches[first, second] = not are_apart(sets[first], sets[second])
    _, labels = connected_components(touches, directed=False)
    return labels


def settled_groups(chains: ByDraw) -> Int[np.ndarray, " chain"]:
    """Number the groups of chains that have settled apart, from the second half of their draws.

    Chains that are short, or still drifting, may be apart in a single mode. They all count as one group.
    """
    length = chains.shape[1]
    if length >= _MIN_DRAWS_TO_SETTLE:
        late = [thinned(chain[length // 2 :], _MAX_DRAWS) for chain in chains]
        labels = group(late)
        if labels.any() and not any(are_apart(*np.array_split(chain, 2)) for chain in late):
            return labels
    return np.zeros(len(chains), int)


def _largest_gap(first: Points, second: Points, quantile: float) -> float:
    """Return the widest gap between two sets' outer quantiles, in the narrower one's standard deviations.

    It is sought along each unknown, and along the linear discriminant. Among many unknowns, some direction parts any
    two small sets. So the discriminant is found from one half of each set, and tried on the other half.
    """
    (first_early, first_late), (second_early, second_late) = np.array_split(first, 2), np.array_split(second, 2)
    first_mean, second_mean = first_early.mean(axis=0), second_early.mean(axis=0)
    root = _covariance_root(np.concatenate([first_early - first_mean, second_early - second_mean]))
    discriminant = np.linalg.solve(root.T, np.linalg.solve(root, second_mean - first_mean))

    gaps = []
    for one, other in ((first, second), (first_late @ discriminant, second_late @ discriminant)):
        (low, high), (other_low, other_high) = (np.quantile(x, [quantile, 1 - quantile], axis=0) for x in (one, other))
        width = np.maximum(np.minimum(one.std(axis=0), other.std(axis=0)), np.finfo(float).eps)
        gaps.append(np.max(np.maximum(other_low - high, low - other_high) / width))
    return float(max(gaps))


def _covariance_root(positions: Points) -> Matrix:
    """Return a root of the draws' covariance, which is invertible however few they are."""
    centred = positions - positions.mean(axis=0)
    scale: Vector = np.maximum(centred.std(axis=0), np.finfo(float).eps)
    standardised = centred / scale
    count, size = positions.shape
    shrinkage = _SHRINKAGE if count > 4 * size else size / count
    return scale[:, None] * np.linalg.cholesky(standardised.T @ standardised / count + shrinkage * np.eye(size))
