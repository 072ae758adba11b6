"""Tell sets of draws apart, and weigh them. A region is the part of the posterior around one mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special
from scipy.sparse.csgraph import connected_components

from calib.sampling.target import Matrix, Target, Vector
from calib.sampling.training import Examples
from calib.sampling.transport import TransportMap, to_latent, to_position
from calib.sampling.warm_start import Mode, Points

_EDGE_QUANTILE = 0.02
_MIN_GAP = 0.5
"""Two sets of draws are apart if their edges are this many of the narrower one's standard deviations apart. For two
normal distributions of one width, that takes 4.6 standard deviations between their means."""
_DEGREES_OF_FREEDOM = 6
_SHRINKAGE = 1e-6
_BRIDGE_DRAWS = 600


@dataclass(frozen=True)
class Region:
    """What warm-up has learned of one mode."""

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
    transport: TransportMap | None = None
    step_size: float = 0.0
    """In the latent space of `transport`."""
    examples: Examples | None = None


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
    for first, second in zip(*np.triu_indices(len(sets), k=1), strict=True):
        touches[first, second] = not are_apart(sets[first], sets[second])
    _, labels = connected_components(touches, directed=False)
    return labels


def nearest(modes: Sequence[Mode], points: Points) -> Int[np.ndarray, " point"]:
    """Return, for each point, the mode under whose approximation it is likeliest, given heavy tails."""
    exponent = (_DEGREES_OF_FREEDOM + points.shape[1]) / 2
    log_densities = [
        -exponent * np.log1p(mode.squared_distances(points) / _DEGREES_OF_FREEDOM)
        - np.linalg.slogdet(mode.factor).logabsdet
        for mode in modes
    ]
    return np.argmax(log_densities, axis=0)


def bridge_log_mass(
    target: Target, region: Region, transport: TransportMap, rivals: Sequence[Region], rng: np.random.Generator
) -> float:
    """Estimate the log of a region's mass by bridge sampling (Meng and Wong 1996), from its draws and a map's.

    Any of the map's draws that is nearer to one of the `rivals` counts for nothing.
    """
    chosen = np.linspace(0, len(region.positions) - 1, min(_BRIDGE_DRAWS, len(region.positions))).astype(int)
    latent, log_jacobian = to_latent(transport, region.positions[chosen], np)
    at_draws = log_jacobian + (latent**2).sum(axis=1) / 2 - region.potentials[chosen]

    latent = rng.standard_normal(latent.shape)
    proposals, log_jacobian = to_position(transport, latent, np)
    potentials = np.array([target.potential(proposal) for proposal in proposals])
    potentials[~is_own(region, rivals, proposals)] = np.inf
    at_proposals = log_jacobian + (latent**2).sum(axis=1) / 2 - potentials

    # The optimal bridge is the offset of a logistic regression that tells the two samples apart by these log ratios.
    def imbalance(log_mass: float) -> float:
        return special.expit(at_proposals - log_mass).sum() - special.expit(log_mass - at_draws).sum()

    # If no proposal comes near the draws, only the draws can say anything, and they give a rough figure.
    low, high = at_draws.min() - np.log(len(chosen)), max(at_draws.max(), at_proposals.max()) + np.log(len(chosen))
    return float(low if imbalance(low) <= 0 else optimize.brentq(imbalance, low, high + 1))


def is_own(region: Region, rivals: Sequence[Region], points: Points) -> np.ndarray:
    """Return which points are nearer to a region than to any of its `rivals`."""
    approximations = [normal_approximation(each.positions, each.potentials) for each in (region, *rivals)]
    return nearest(approximations, points) == 0


def _covariance_root(positions: Points) -> Matrix:
    """Return a root of the draws' covariance, which is invertible however few they are."""
    centred = positions - positions.mean(axis=0)
    scale: Vector = np.maximum(centred.std(axis=0), np.finfo(float).eps)
    standardised = centred / scale
    count, size = positions.shape
    shrinkage = _SHRINKAGE if count > 4 * size else size / count
    return scale[:, None] * np.linalg.cholesky(standardised.T @ standardised / count + shrinkage * np.eye(size))
