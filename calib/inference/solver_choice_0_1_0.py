"""Repeat the first choice of a solver that release 0.1.0 made, to resume a pooled fit which that release began.

Each place's solver decides where its separate optimum lies, and those optima set the joint parameterisation. The
checkpoint records none of this, so it has to be found again in the same way. Nothing here may change.
"""

from dataclasses import replace

import numpy as np

from calib.config import schema
from calib.dynamics.solve import Solver, Tableau
from calib.inference.solver_errors import is_solved, relative_errors, total_log_likelihood
from calib.posterior.posterior import Pointwise, Positions, Posterior

_FIXED_STEP_SOLVERS: tuple[tuple[Tableau, int], ...] = (
    ("RK4", 1),
    ("Tsit5", 1),
    ("RK4", 2),
    *(("Tsit5", substeps) for substeps in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)),
)
_REFERENCE_RTOL = 1e-9
_REFERENCE_TIGHTENING = 10
_ROUGH_TOLERANCE = 0.01
_CLOSE_TOLERANCE = 0.003
_BEST_FITTING_DRAWS = 8


def first_choice_in_0_1_0(posterior: Posterior, settings: schema.Solver, prior: Positions) -> Solver:
    """Return the cheapest solver that is roughly right at half of the `prior` draws, and close at those that fit best.

    Failing that, it need not be close.
    """
    method = "fixed" if settings.method == "auto" else settings.method
    as_set = Solver(method, settings.substeps or 1, settings.rtol, is_legacy=True)
    if method != "fixed" or settings.substeps or posterior.design.dynamics.discrete:
        return as_set

    reference = _reference(posterior, settings, prior)
    best_fitting = np.argsort(-total_log_likelihood(reference))[:_BEST_FITTING_DRAWS]
    candidates = [replace(as_set, tableau=tableau, substeps=substeps) for tableau, substeps in _FIXED_STEP_SOLVERS]

    roughly_right = []
    for solver in candidates:
        errors = relative_errors(posterior.with_solver(solver).pointwise(prior), reference)
        if np.sum(errors <= _ROUGH_TOLERANCE) < 0.5 * is_solved(reference).sum():
            continue
        if np.mean(errors[best_fitting] <= _CLOSE_TOLERANCE) >= 0.5:
            return solver
        roughly_right.append(solver)
    if roughly_right:
        return roughly_right[0]
    return candidates[-1] if settings.method == "fixed" else replace(as_set, method="stiff")


def _reference(posterior: Posterior, settings: schema.Solver, prior: Positions) -> list[Pointwise]:
    """Return the explicit solver's results, or the stiff solver's if the first mostly fails and that does better."""
    rtol = min(_REFERENCE_RTOL, settings.rtol / _REFERENCE_TIGHTENING)
    explicit = posterior.with_solver(Solver("adaptive", rtol=rtol, is_legacy=True)).pointwise(prior)
    if is_solved(explicit).mean() >= 0.5:
        return explicit
    stiff = posterior.with_solver(Solver("stiff", rtol=rtol, is_legacy=True)).pointwise(prior)
    return stiff if is_solved(stiff).sum() > is_solved(explicit).sum() else explicit
