"""Tell sets of draws apart, and weigh them. A region is the part of the posterior around one mode."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special
from scipy.sparse.csgraph import connected_components

from calib.sampling.diagnostics import smallest_ess
from calib.sampling.kernel import Transitions
from calib.sampling.metric import ByDraw
from calib.sampling.target import Matrix, Target, Vector
from calib.sampling.training import Examples
from calib.sampling.transport import TransportMap, affine_map, to_latent, to_position
from calib.sampling.warm_start import Mode, Points

MAX_REGIONS = 8
MIN_DRAWS = 30
"""Fewer draws than this, in all chains, say too little about a region."""

_MAX_DRAWS = 1200
_MIN_DRAWS_TO_SETTLE = 100
_EDGE_QUANTILE = 0.02
_MIN_GAP = 0.5
"""Two sets of draws are apart if their edges are this many of the narrower one's standard deviations apart. For two
normal distributions of one width, that takes 4.6 standard deviations between their means."""
_DEGREES_OF_FREEDOM = 6
_SHRINKAGE = 1e-6
_BRIDGE_DRAWS = 400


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
    """Return whether a gap lies between two sets of draws, along some unknown or along their linear discriminant."""
    root = _covariance_root(np.concatenate([first - first.mean(axis=0), second - second.mean(axis=0)]))
    discriminant = np.linalg.solve(root.T, np.linalg.solve(root, second.mean(axis=0) - first.mean(axis=0)))
    first, second = (np.column_stack([points, points @ discriminant]) for points in (first, second))

    first_low, first_high = np.quantile(first, [_EDGE_QUANTILE, 1 - _EDGE_QUANTILE], axis=0)
    second_low, second_high = np.quantile(second, [_EDGE_QUANTILE, 1 - _EDGE_QUANTILE], axis=0)
    gaps = np.maximum(second_low - first_high, first_low - second_high)
    return bool((gaps > _MIN_GAP * np.minimum(first.std(axis=0), second.std(axis=0))).any())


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


def separated(first: Region, second: Region) -> tuple[Region, Region] | None:
    """Return two regions with each one's draws on its own side of the gap between them, or None if there is no gap.

    A few chains may have crossed the gap. So draws that overlap are first sorted by the nearer mode.
    """
    if are_apart(first.positions, second.positions):
        return first, second
    positions = np.concatenate([first.positions, second.positions])
    potentials = np.concatenate([first.potentials, second.potentials])
    is_first = nearest([first.mode, second.mode], positions) == 0
    if min(is_first.sum(), (~is_first).sum()) < MIN_DRAWS or not are_apart(positions[is_first], positions[~is_first]):
        return None
    return (
        first.with_draws(positions[is_first], potentials[is_first]),
        second.with_draws(positions[~is_first], potentials[~is_first]),
    )


def merged(first: Region, second: Region) -> Region:
    """Return the first region, with the draws of both."""
    positions = np.concatenate([first.positions, second.positions])
    return first.with_draws(positions, np.concatenate([first.potentials, second.potentials]))


def nearest(modes: Sequence[Mode], points: Points) -> Int[np.ndarray, " point"]:
    """Return, for each point, the mode under whose approximation it is likeliest, given heavy tails."""
    exponent = (_DEGREES_OF_FREEDOM + points.shape[1]) / 2
    log_densities = [
        -exponent * np.log1p(mode.squared_distances(points) / _DEGREES_OF_FREEDOM)
        - np.linalg.slogdet(mode.factor).logabsdet
        for mode in modes
    ]
    return np.argmax(log_densities, axis=0)


def is_in_region(regions: Sequence[Region], index: int, points: Points) -> Bool[np.ndarray, " point"]:
    """Return which points are nearer to the region at `index` than to any other."""
    approximations = [normal_approximation(region.positions, region.potentials) for region in regions]
    return nearest(approximations, points) == index


def weighed(target: Target, regions: Sequence[Region], min_share: float, rng: np.random.Generator) -> list[Region]:
    """Estimate the regions' masses, and return those with at least `min_share` of the largest's, the largest first."""
    if len(regions) == 1:
        return list(regions)
    with_masses = [
        replace(region, mode=replace(region.mode, log_mass=_bridge_log_mass(target, regions, index, rng)))
        for index, region in enumerate(regions)
    ]
    with_masses.sort(key=lambda region: -region.mode.log_mass)
    min_log_mass = with_masses[0].mode.log_mass + np.log(min_share)
    return [region for region in with_masses if region.mode.log_mass >= min_log_mass]


def _bridge_log_mass(target: Target, regions: Sequence[Region], index: int, rng: np.random.Generator) -> float:
    """Estimate the log of a region's mass by bridge sampling (Meng and Wong 1996), from its draws and its map's.

    Any of the map's draws that is nearer to another region counts for nothing.
    """
    region = regions[index]
    latent, log_jacobian = to_latent(region.transport, thinned(region.positions, _BRIDGE_DRAWS), np)
    at_draws = log_jacobian + (latent**2).sum(axis=1) / 2 - thinned(region.potentials, _BRIDGE_DRAWS)

    latent = rng.standard_normal(latent.shape)
    proposals, log_jacobian = to_position(region.transport, latent, np)
    potentials = np.array([target.potential(proposal) for proposal in proposals])
    potentials[~is_in_region(regions, index, proposals)] = np.inf
    at_proposals = log_jacobian + (latent**2).sum(axis=1) / 2 - potentials

    # The optimal bridge is the offset of a logistic regression that tells the two samples apart by these log ratios.
    def imbalance(log_mass: float) -> float:
        return special.expit(at_proposals - log_mass).sum() - special.expit(log_mass - at_draws).sum()

    # If the two samples hardly overlap, the bridge would put the mass far too low. The draws alone give a rough figure.
    margin = np.log(len(latent))
    low, high = at_draws.min() - margin, max(at_draws.max(), at_proposals.max()) + margin + 1
    return float(low if imbalance(low) <= 0 else optimize.brentq(imbalance, low, high))


def _covariance_root(positions: Points) -> Matrix:
    """Return a root of the draws' covariance, which is invertible however few they are."""
    centred = positions - positions.mean(axis=0)
    scale: Vector = np.maximum(centred.std(axis=0), np.finfo(float).eps)
    standardised = centred / scale
    count, size = positions.shape
    shrinkage = _SHRINKAGE if count > 4 * size else size / count
    return scale[:, None] * np.linalg.cholesky(standardised.T @ standardised / count + shrinkage * np.eye(size))
