"""Minimise a potential from one starting point.

L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) is quick where the curvature is much the same in all directions. In the long
narrow valleys of a model with many weakly identified parameters it crawls, because it soon forgets the curvature. BFGS
remembers all of it, and there needs about a tenth of the gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from calib.sampling.budget import Budget
from calib.sampling.target import Target, Vector

_BASE_EVALUATIONS = 600
_EVALUATIONS_PER_UNKNOWN = 20
_ROUGH_EVALUATIONS = 60
_EVALUATIONS_BEFORE_BFGS = 150
_MAX_UNKNOWNS_FOR_BFGS = 150
"""With more, SciPy's update of the matrix costs more than a gradient."""
_MIN_GAIN_TO_RESTART = 0.01
_GRADIENT_TOLERANCE = 1e-3
_ROUGH_GRADIENT_TOLERANCE = 0.1
_PLATEAU_HEIGHT = 1e6


class Optimum(NamedTuple):
    """Where one run of the optimiser ended."""

    position: Vector
    potential: float
    evaluations: int = 0


HasArrived = Callable[[Vector, float], bool]
"""Says, from a position and its potential, whether an optimisation may stop there."""


class _Descent:
    """One optimisation, which works in units of `scale`. An unknown whose scale is 0 is held fixed."""

    def __init__(
        self, target: Target, start: Vector, scale: Vector, budget: Budget, has_arrived: HasArrived | None
    ) -> None:
        self.target = target
        self.scale = scale
        self.budget = budget
        self.has_arrived = has_arrived
        self.best = Optimum(start, target.potential(start))
        self.was_stopped = budget.has_ended or not np.isfinite(self.best.potential)

    def run(self, method: str, max_evaluations: int, **options: float) -> None:
        """Go on from the best point so far, until there have been about `max_evaluations` in all."""
        if self.was_stopped:
            return
        start, start_potential, evaluations = self.best
        # The line search backs away from a high plateau, but stops at infinity. So the potential is capped.
        plateau = start_potential + _PLATEAU_HEIGHT + abs(start_potential)

        def objective(scaled_offset: Vector) -> tuple[float, Vector]:
            nonlocal evaluations
            evaluations += 1
            potential, gradient = self.target(start + self.scale * scaled_offset)
            if potential < plateau:
                return potential, gradient * self.scale
            return plateau, np.zeros(len(start))

        def stop_early(intermediate_result: optimize.OptimizeResult) -> None:
            """SciPy passes the result only to a parameter of this name."""
            position = start + self.scale * intermediate_result.x
            has_arrived = self.has_arrived is not None and self.has_arrived(position, intermediate_result.fun)
            self.was_stopped = has_arrived or self.budget.has_ended
            if self.was_stopped or evaluations > max_evaluations:
                raise StopIteration

        with np.errstate(all="ignore"):
            result = optimize.minimize(
                objective, np.zeros(len(start)), jac=True, method=method, options=options, callback=stop_early
            )

        position = start + self.scale * result.x
        potential = self.target.potential(position)
        if potential <= start_potential:
            self.best = Optimum(position, potential, evaluations)
        else:
            self.best = Optimum(start, start_potential, evaluations)

    def run_limited_memory(self, max_evaluations: int, gradient_tolerance: float = _GRADIENT_TOLERANCE) -> None:
        self.run("L-BFGS-B", max_evaluations, maxcor=20, ftol=1e-10, gtol=gradient_tolerance)


def optimise(target: Target, start: Vector, scale: Vector, budget: Budget) -> Optimum:
    """Minimise the potential with L-BFGS-B, in units of `scale`. The result is never worse than the start."""
    descent = _Descent(target, start, scale, budget, None)
    descent.run_limited_memory(_max_evaluations(target))
    return descent.best


def optimise_roughly(target: Target, start: Vector, scale: Vector, budget: Budget) -> Optimum:
    """Take a few steps of `optimise`. An unknown whose scale is 0 is held fixed."""
    descent = _Descent(target, start, scale, budget, None)
    descent.run_limited_memory(_ROUGH_EVALUATIONS, _ROUGH_GRADIENT_TOLERANCE)
    return descent.best


def optimise_thoroughly(
    target: Target, start: Vector, scale: Vector, budget: Budget, has_arrived: HasArrived
) -> Optimum:
    """Begin as `optimise` does, and change to BFGS if that does not soon converge."""
    descent = _Descent(target, start, scale, budget, has_arrived)
    max_evaluations = _max_evaluations(target)
    if target.size > _MAX_UNKNOWNS_FOR_BFGS:
        descent.run_limited_memory(max_evaluations)
        return descent.best

    descent.run_limited_memory(_EVALUATIONS_BEFORE_BFGS)
    gain = np.inf
    # BFGS gives up when a line search fails, as at a kink. So it starts afresh for as long as that helps.
    while _EVALUATIONS_BEFORE_BFGS < descent.best.evaluations < max_evaluations and gain > _MIN_GAIN_TO_RESTART:
        potential_before = descent.best.potential
        descent.run("BFGS", max_evaluations, gtol=_GRADIENT_TOLERANCE)
        gain = potential_before - descent.best.potential
    return descent.best


def _max_evaluations(target: Target) -> int:
    return _BASE_EVALUATIONS + _EVALUATIONS_PER_UNKNOWN * target.size
