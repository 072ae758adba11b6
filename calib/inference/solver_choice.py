"""Choose the cheapest ODE solver whose error does not move the posterior, judged against an adaptive reference."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from calib.config import schema
from calib.dynamics.solve import Solver, Tableau
from calib.inference import tails
from calib.inference.solver_errors import is_solved, relative_errors, total_log_likelihood
from calib.jit.compiler import run_in_threads
from calib.posterior.joint import JointPosterior
from calib.posterior.posterior import BATCH_SIZE, Pointwise, Positions, Posterior
from calib.sampling.target import Target

MAX_SHIFT = 0.05
"""The most that solver error may move a posterior mean, in posterior standard deviations."""
_TARGET_SHIFT = MAX_SHIFT / 2
"""A solver is chosen to meet this, so that it is likely to pass the later check at the draws."""

_FIXED_STEP_SOLVERS: tuple[tuple[Tableau, int], ...] = (
    ("RK4", 1),
    ("Tsit5", 1),
    ("RK4", 2),
    *(("Tsit5", substeps) for substeps in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)),
)
"""Each one's tableau and its number of steps in an interval of the grid, from the cheapest up."""
_ADAPTIVE_EFFORTS = ((1e-4, 16), (1e-5, 16), (1e-6, 4), (1e-7, 1), (1e-8, 1))
"""Each adaptive solver's tolerance and its longest step, from the cheapest up."""

_MAX_SMALL_STATES = 24
"""With more states than this, the stiff solver's linear algebra makes its steps far dearer than explicit ones."""
_MAX_SMALL_SUBSTEPS = 2
"""In a small model, adaptive steps are about as cheap as more fixed steps than this, and often far cheaper."""
_STIFFNESS_TEST = Solver("fixed", 8)
"""A model counts as stiff where this solver is unstable."""

_REFERENCE_RTOL = 1e-9
_REFERENCE_TIGHTENING = 10
"""The reference's tolerance is also at least this many times tighter than the run's own."""

# Errors in the expected observations, relative to the greatest value of their series.
_STABLE_TOLERANCE = 0.25
_ROUGH_TOLERANCE = 0.01
_CLOSE_TOLERANCE = 0.003
_BEST_FITTING_DRAWS = 8
_NEARLY_ALL = 0.9

_WIDENED_DRAWS = 512
_WIDENING = 2
"""Trajectories reach further than draws. Draws that are spread this much wider show where they meet failed solves."""
_BLOW_UP = 10
"""A solve has blown up if it doubles a point's shortfall in log likelihood, and adds this much more."""
_MAX_SHARE_LEFT = 0.25

_Method = Literal["adaptive", "stiff"]


class Verification(NamedTuple):
    """The result of checking a solver at the draws that were made with it."""

    shift: float
    """See `SolverChoice.shift`. It is infinite if the solver has cut off a tail."""
    has_changed: bool
    """Whether a better solver has been chosen, with which sampling must start again."""


class _Tails(NamedTuple):
    """Points beyond the edges of a sample, and the true density there."""

    probes: tails.Probes
    densities: tails.LogDensities


class SolverChoice:
    """The choice of a solver, which is revised as more is learned of where the posterior lies.

    At first, `solver` is one that serves at nearly all of the `prior` draws, for the search for the modes.
    """

    def __init__(self, posterior: Posterior, settings: schema.Solver, prior: Positions) -> None:
        self.posterior = posterior
        self._settings = settings
        self._is_small = len(posterior.design.dynamics.states) <= _MAX_SMALL_STATES
        self._reference_method: _Method = "stiff" if self._is_small or settings.method == "stiff" else "adaptive"
        self._is_prior_stiff = False

        # With fixed steps, the places of a joint fit are solved side by side, which makes more of them worth while.
        prefers_adaptive = self._is_small and settings.method == "auto" and not isinstance(posterior, JointPosterior)
        most_substeps = _MAX_SMALL_SUBSTEPS if prefers_adaptive else np.inf
        self._fixed_step_solvers = [
            Solver("fixed", substeps, settings.rtol, tableau)
            for tableau, substeps in _FIXED_STEP_SOLVERS
            if substeps <= most_substeps
        ]

        is_left_open = settings.method in ("auto", "fixed") and not settings.substeps
        self._is_automatic = is_left_open and not posterior.design.dynamics.discrete
        if self._is_automatic:
            self.solver = self._first_choice(prior)
        else:
            method = "fixed" if settings.method == "auto" else settings.method
            self.solver = Solver(method, settings.substeps or 1, settings.rtol)

    def revise(self, positions: Positions, *, only_finer: bool, target: Target | None = None) -> bool:
        """Choose again, at `positions` in the posterior. Return whether the choice has changed.

        `target` is the density with the present solver. If it is given, points beyond the positions are probed too.
        """
        if not self._is_automatic:
            return False
        return self._choose(positions, self._tails(positions, target) if target else None, only_finer=only_finer)

    def verify(self, positions: Positions, target: Target, *, often_diverges: bool = False) -> Verification:
        """Check the solver at and beyond all the draws that were made with it, and choose a better one if it fails.

        `target` is the density with the present solver. `often_diverges` says that too many transitions diverged.
        """
        if self.posterior.design.dynamics.discrete:
            return Verification(shift=0.0, has_changed=False)
        typical = positions[np.linspace(0, len(positions) - 1, 2 * BATCH_SIZE).astype(int)]
        beyond = self._tails(positions, target)
        shift = self.shift(typical)
        if shift <= MAX_SHIFT and self._cuts_off(self.solver, beyond):
            shift = np.inf
        has_changed = shift > MAX_SHIFT and self._is_automatic and self._choose(typical, beyond, only_finer=True)
        if often_diverges and self._is_automatic and not has_changed:
            has_changed = self._choose_more_stable(positions, typical)
        return Verification(shift, has_changed)

    def shift(self, positions: Positions, solver: Solver | None = None) -> float:
        """Return how far a solver's error could move a posterior mean, in sd. By default it is the chosen one."""
        if self.posterior.design.dynamics.discrete:
            return 0.0
        return self._shift_of(solver or self.solver, positions, self._reference(positions))

    def _first_choice(self, prior: Positions) -> Solver:
        """Choose the cheapest solver that serves over the prior, and is close at the draws that fit best.

        Such a solver is likely to be kept, so that no second gradient is compiled. Failing that, it need not be close.
        """
        # The first two solvers cover both tableaus. Their programs are compiled while the reference is computed.
        compile_jobs = [partial(self._pointwise, solver, prior[:1]) for solver in self._fixed_step_solvers[:2]]
        reference, *_ = run_in_threads(partial(self._reference, prior), *compile_jobs)
        best_fitting = np.argsort(-total_log_likelihood(reference))[:_BEST_FITTING_DRAWS]

        serving = []
        for solver in self._fixed_step_solvers:
            errors = relative_errors(self._pointwise(solver, prior), reference)
            if not _serves(errors, reference):
                continue
            if np.mean(errors[best_fitting] <= _CLOSE_TOLERANCE) >= 0.5:
                return solver
            serving.append(solver)
        if serving:
            return serving[0]

        errors = relative_errors(self._pointwise(_STIFFNESS_TEST, prior), reference)
        self._is_prior_stiff = not _serves(errors, reference)
        adaptive_solvers = self._adaptive_solvers("stiff")
        for solver in adaptive_solvers:
            errors = relative_errors(self._pointwise(solver, prior), reference)
            if _share_within(_ROUGH_TOLERANCE, errors, reference) >= 0.5:
                return solver
        return (adaptive_solvers or self._fixed_step_solvers)[-1]

    def _choose(self, positions: Positions, beyond: _Tails | None, *, only_finer: bool) -> bool:
        """Take the first candidate that is accurate enough, or else the last. Return whether that is a change."""
        previous = self.solver
        reference = self._reference(positions)
        for candidate in self._candidates(positions, reference, only_finer=only_finer):
            solver = replace(candidate, is_legacy=previous.is_legacy)
            self.solver = solver
            if self._shift_of(solver, positions, reference) < _TARGET_SHIFT and not self._cuts_off(solver, beyond):
                break
        return self.solver != previous

    def _choose_more_stable(self, positions: Positions, typical: Positions) -> bool:
        """If the solver blows up around the draws, take one that does so far less often. Return whether there is one.

        If there is not, the divergences are the model's own.
        """
        draws = positions[np.linspace(0, len(positions) - 1, _WIDENED_DRAWS).astype(int)]
        widened = draws.mean(axis=0) + _WIDENING * (draws - draws.mean(axis=0))
        true_values = total_log_likelihood(self._reference(widened))
        is_possible = np.isfinite(true_values)
        if not is_possible.any():
            return False
        # Far from the data, a small error in a solve is a large one in the log likelihood.
        floors = 2 * true_values[is_possible] - true_values[is_possible].max() - _BLOW_UP

        def blow_ups(solver: Solver) -> int:
            return int((~(total_log_likelihood(self._pointwise(solver, widened[is_possible])) > floors)).sum())

        most = _MAX_SHARE_LEFT * blow_ups(self.solver)
        reference = self._reference(typical)
        for solver in self._candidates(typical, reference, only_finer=True) if most else ():
            if blow_ups(solver) <= most and self._shift_of(solver, typical, reference) < _TARGET_SHIFT:
                self.solver = replace(solver, is_legacy=self.solver.is_legacy)
                return True
        return False

    def _candidates(self, positions: Positions, reference: list[Pointwise], *, only_finer: bool) -> Iterator[Solver]:
        """Yield the solvers that may replace the present one, from the cheapest up."""
        present = replace(self.solver, is_legacy=False)
        fixed = self._fixed_step_solvers
        # Under a stiff prior, a search with fixed steps could lose a mode. The stiff solver costs a small model little.
        keeps_stiff_solver = present.method == "stiff" and self._is_prior_stiff and self._is_small
        if not only_finer and not keeps_stiff_solver:
            yield from fixed
        elif present in fixed:
            yield from fixed[fixed.index(present) :]
        else:
            yield present

        if present.method == "fixed":
            # Fixed steps that are stable but not accurate point to a kink or a fast spell, not to stiffness.
            finest = max(_STIFFNESS_TEST, fixed[-1], key=lambda solver: solver.substeps)
            errors = relative_errors(self._pointwise(finest, positions), reference)
            if _share_within(_STABLE_TOLERANCE, errors, reference) == 1:
                yield from self._adaptive_solvers("adaptive")
        elif present.method == "adaptive":
            yield from (solver for solver in self._adaptive_solvers("adaptive") if solver.rtol < present.rtol)

        loosest_rtol = present.rtol if present.method == "stiff" else np.inf
        yield from (solver for solver in self._adaptive_solvers("stiff") if solver.rtol <= loosest_rtol)

    def _adaptive_solvers(self, method: _Method) -> list[Solver]:
        """Return the solvers of one method that the run allows, from the cheapest up."""
        if self._settings.method == "fixed":
            return []
        if "rtol" in self._settings.model_fields_set:
            return [Solver(method, rtol=self._settings.rtol)]
        # The explicit method's interpolant is too rough for long steps to pay.
        return [
            Solver(method, rtol=rtol, longest_step=longest_step if method == "stiff" else 1)
            for rtol, longest_step in _ADAPTIVE_EFFORTS
        ]

    def _reference(self, positions: Positions) -> list[Pointwise]:
        """Return the reference solver's results.

        If the explicit one often fails and the stiff solver does better, that is the reference from then on.
        """
        rtol = min(_REFERENCE_RTOL, self._settings.rtol / _REFERENCE_TIGHTENING)
        method = "stiff" if self.posterior.design.solver.method == "stiff" else self._reference_method
        results = self._pointwise(Solver(method, rtol=rtol), positions)
        if method == "adaptive" and is_solved(results).mean() < _NEARLY_ALL:
            stiff_results = self._pointwise(Solver("stiff", rtol=rtol), positions)
            if is_solved(stiff_results).sum() > is_solved(results).sum():
                self._reference_method = "stiff"
                return stiff_results
        return results

    def _tails(self, positions: Positions, target: Target) -> _Tails:
        """Find the density at points beyond the edges of `positions`."""
        probes = tails.probes_beyond(positions)
        by_probe = probes.shape[:2]
        points = probes.reshape(-1, target.size)
        potential = np.reshape([target.potential(point) for point in points], by_probe)
        log_prior = tails.log_prior_from(potential, self._log_likelihood_at(self.solver, probes))
        reference = total_log_likelihood(self._reference(points)).reshape(by_probe)
        return _Tails(probes, tails.LogDensities(log_prior, reference))

    def _cuts_off(self, solver: Solver, beyond: _Tails | None) -> bool:
        """Return whether a solver would cut off a tail of the posterior."""
        return beyond is not None and tails.is_cut_off(beyond.densities, self._log_likelihood_at(solver, beyond.probes))

    def _log_likelihood_at(self, solver: Solver, probes: tails.Probes) -> tails.ByProbe:
        results = self._pointwise(solver, probes.reshape(-1, probes.shape[-1]))
        return total_log_likelihood(results).reshape(probes.shape[:2])

    def _shift_of(self, solver: Solver, positions: Positions, reference: list[Pointwise]) -> float:
        """Return the standard deviation of a solver's error in the log likelihood.

        Reweighting the draws by exp(error) moves the mean of any quantity by at most about that many of its own
        standard deviations.
        """
        results = self._pointwise(solver, positions)
        with np.errstate(all="ignore"):
            errors = total_log_likelihood(results) - total_log_likelihood(reference)
            return float(errors.std()) if np.isfinite(errors).all() else np.inf

    def _pointwise(self, solver: Solver, positions: Positions) -> list[Pointwise]:
        return self.posterior.with_solver(solver).pointwise(positions)


def _serves(errors: Float[np.ndarray, " draw"], reference: list[Pointwise]) -> bool:
    """Return whether a solver is stable at nearly all the draws that can be solved, and roughly right at half."""
    is_stable = _share_within(_STABLE_TOLERANCE, errors, reference) >= _NEARLY_ALL
    return is_stable and _share_within(_ROUGH_TOLERANCE, errors, reference) >= 0.5


def _share_within(tolerance: float, errors: Float[np.ndarray, " draw"], reference: list[Pointwise]) -> float:
    """Return the share of the draws that can be solved at which the error is within `tolerance`."""
    solved = is_solved(reference)
    return float(np.mean(errors[solved] <= tolerance)) if solved.any() else 1.0
