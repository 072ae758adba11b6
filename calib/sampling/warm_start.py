"""Find the modes of a density, with the Laplace approximation at each, so that the chains can start near them.

An optimiser runs from several starting points, and Newton's method refines each distinct optimum. The Laplace
approximation (Tierney and Kadane 1986) is the normal distribution with the density's curvature at the mode. Where there
are several modes, importance sampling estimates the probability mass of each.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats

from calib.sampling.budget import UNLIMITED, Budget
from calib.sampling.optimiser import Optimum, optimise
from calib.sampling.target import Matrix, Target, Vector

Points = Float[np.ndarray, "point unknown"]

MIN_RELATIVE_MASS = 0.02
"""The chains must visit every mode that has at least this fraction of the largest mode's mass."""
_MASS_NOT_NEAR = 1e-3
"""The probability, under the Laplace approximation, of the points that do not count as near its mode."""
_MAX_POTENTIAL_GAP = 15
"""An optimum is ignored if its potential exceeds the best by more than this plus the number of unknowns.
No difference in width could make up for that."""
_IMPORTANCE_DRAWS = 300

_MAX_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-3
_MAX_STEP_HALVINGS = 12
_DIFFERENCE_STEP = 1e-6
_MIN_CURVATURE = 0.5
"""In units of the prior's scale. In a flat direction, this makes the approximation about as wide as the prior."""

_TYPICAL_POTENTIAL_GAP = 5
"""A starting point's potential must exceed the mode's by less than this plus the number of unknowns."""
_MAX_SHRINKS = 30
_SHRINK_FACTOR = 0.7


@dataclass(frozen=True)
class Mode:
    """A local maximum of the density, with its Laplace approximation. Checkpoints store these fields by name."""

    position: Vector
    potential: float
    factor: Matrix
    """A square root of the Laplace approximation's covariance."""
    log_mass: float
    """The log of the probability mass around the mode, up to a constant that all modes share."""

    @property
    def sds(self) -> Vector:
        """The standard deviation of each unknown."""
        return np.linalg.norm(self.factor, axis=1)

    def near(self, points: Points) -> Bool[np.ndarray, " point"]:
        """Return which points lie in the region that holds nearly all of this mode's mass."""
        return self.squared_distances(points) < stats.chi2.isf(_MASS_NOT_NEAR, len(self.position))

    def squared_distances(self, points: Points) -> Float[np.ndarray, " point"]:
        """Return each point's squared Mahalanobis distance from the mode."""
        whitened = np.linalg.solve(self.factor, (points - self.position).T)
        return (whitened**2).sum(axis=0)


def find_modes(
    target: Target, candidates: Points, starts: int, rng: np.random.Generator, budget: Budget = UNLIMITED
) -> list[Mode]:
    """Optimise from `starts` of the candidates, and return the modes of comparable mass, the largest first.

    The candidates are draws from the prior. The list is empty if none of them has a finite density.
    """
    scale = prior_scale(candidates)
    optima = [optimise(target, start, scale, budget) for start in choose_starts(target, candidates, starts, rng)]
    modes = distinct_modes(target, optima, scale, budget)
    return major_modes(with_masses(target, modes, rng, budget)) if modes else []


def prior_scale(candidates: Points) -> Vector:
    scale = stats.iqr(candidates, axis=0, scale="normal")
    return np.where(scale > 0, scale, 1.0)


def with_masses(target: Target, modes: Sequence[Mode], rng: np.random.Generator, budget: Budget) -> list[Mode]:
    """Return the modes with better estimates of their masses, if there are several and there is time for all."""
    weighed = []
    for mode in modes:
        if len(modes) == 1 or budget.has_ended:
            return list(modes)
        weighed.append(replace(mode, log_mass=_estimate_log_mass(target, mode, modes, rng)))
    return weighed


def major_modes(modes: Sequence[Mode], min_relative_mass: float = MIN_RELATIVE_MASS) -> list[Mode]:
    """Return the modes that have at least this fraction of the largest one's mass, the largest first."""
    largest_first = sorted(modes, key=lambda mode: -mode.log_mass)
    min_log_mass = largest_first[0].log_mass + np.log(min_relative_mass)
    return [mode for mode in largest_first if mode.log_mass >= min_log_mass]


def draw_near_mode(target: Target, mode: Mode, rng: np.random.Generator) -> Vector:
    """Draw from the Laplace approximation, and move the draw towards the mode until its density is typical."""
    max_potential = mode.potential + target.size + _TYPICAL_POTENTIAL_GAP
    offset = mode.factor @ rng.standard_normal(target.size)
    for _ in range(_MAX_SHRINKS):
        position = mode.position + offset
        if target.potential(position) < max_potential:
            return position
        offset *= _SHRINK_FACTOR
    return mode.position


def choose_starts(target: Target, candidates: Points, count: int, rng: np.random.Generator) -> list[Vector]:
    """Choose candidates with a finite density: half of them the best, and half at random from the rest."""
    potentials = np.array([target.potential(candidate) for candidate in candidates])
    best_first = np.argsort(potentials)[: np.isfinite(potentials).sum()]
    best, rest = np.split(best_first, [math.ceil(count / 2)])
    at_random = rng.permutation(rest)[: count // 2]
    return [candidates[index] for index in (*best, *at_random)]


def distinct_modes(
    target: Target, optima: Sequence[Optimum], scale: Vector, budget: Budget, known: Sequence[Mode] = ()
) -> list[Mode]:
    """Refine the optima into modes, from the best to the worst, and skip any that is near a mode already found.

    The result begins with the `known` modes.
    """
    modes = list(known)

    def is_new(position: Vector) -> bool:
        return not any(mode.near(position[None]).item() for mode in modes)

    best_potential = min([optimum.potential for optimum in optima] + [mode.potential for mode in known], default=np.inf)
    for optimum in sorted(optima, key=lambda optimum: optimum.potential):
        is_too_poor = optimum.potential > best_potential + _MAX_POTENTIAL_GAP + target.size
        if is_too_poor or (modes and budget.has_ended and optimum.potential > best_potential):
            break
        if is_new(optimum.position):
            refined = laplace_approximation(target, optimum.position, scale, budget)
            if is_new(refined.position):
                modes.append(refined)
    return modes


def laplace_approximation(target: Target, position: Vector, scale: Vector, budget: Budget) -> Mode:
    """Refine an optimum with Newton steps, and measure the curvature there."""
    potential, gradient = target(position)
    for _ in range(_MAX_NEWTON_STEPS):
        factor = _covariance_root(target, position, gradient, scale)
        newton_step = -factor @ (factor.T @ gradient)
        if -gradient @ newton_step < _NEWTON_TOLERANCE or budget.has_ended:
            break
        better_position = _backtrack(target, position, potential, newton_step)
        if better_position is None:
            break
        position = better_position
        potential, gradient = target(position)

    log_mass = np.linalg.slogdet(factor).logabsdet - potential
    return Mode(position=position, potential=potential, factor=factor, log_mass=log_mass)


def _backtrack(target: Target, position: Vector, potential: float, step: Vector) -> Vector | None:
    """Halve `step` until it lowers the potential, and return where it leads. Return None if it never does."""
    for halvings in range(_MAX_STEP_HALVINGS):
        trial = position + step * 0.5**halvings
        if target.potential(trial) < potential:
            return trial
    return None


def _covariance_root(target: Target, position: Vector, gradient: Vector, scale: Vector) -> Matrix:
    """Return a square root of the inverse of the potential's Hessian, made positive definite."""
    curvatures, directions = np.linalg.eigh(_scaled_hessian(target, position, gradient, scale))
    curvatures = np.maximum(np.abs(curvatures), _MIN_CURVATURE)
    return scale[:, None] * directions / np.sqrt(curvatures)


def _scaled_hessian(target: Target, position: Vector, gradient: Vector, scale: Vector) -> Matrix:
    """Return the potential's Hessian, in units of `scale`.

    It comes from finite differences of the gradient, which is compiled already. They are central where both sides have
    a finite gradient, and otherwise one-sided.
    """
    rows = []
    for shift in np.diag(_DIFFERENCE_STEP * scale):
        _, gradient_ahead = target(position + shift)
        _, gradient_behind = target(position - shift)
        differences = (gradient_ahead - gradient, gradient - gradient_behind)
        finite = [difference for difference in differences if np.isfinite(difference).all()]
        if finite:
            rows.append(np.mean(finite, axis=0) * scale / _DIFFERENCE_STEP)
        else:
            rows.append(np.zeros(target.size))
    hessian = np.array(rows)
    return (hessian + hessian.T) / 2


def _estimate_log_mass(target: Target, mode: Mode, modes: Sequence[Mode], rng: np.random.Generator) -> float:
    """Estimate a mode's log mass by importance sampling, since curvature alone misjudges a kink or a narrow spike."""
    standard_normal = rng.standard_normal((_IMPORTANCE_DRAWS, target.size))
    points = mode.position + standard_normal @ mode.factor.T
    log_densities = -np.array([target.potential(point) for point in points])

    # The weights divide by the sum of all the approximations, so that mass which two modes share is not counted twice.
    log_proposals = [_laplace_log_density(proposal, points) for proposal in modes]
    log_weights = log_densities - special.logsumexp(log_proposals, axis=0)
    return float(special.logsumexp(log_weights) - np.log(_IMPORTANCE_DRAWS))


def _laplace_log_density(mode: Mode, points: Points) -> Float[np.ndarray, " point"]:
    """Return the log density of a mode's Laplace approximation, up to a constant that all modes share."""
    return -0.5 * mode.squared_distances(points) - np.linalg.slogdet(mode.factor).logabsdet
