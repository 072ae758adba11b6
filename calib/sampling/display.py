"""Show the sampler's progress: the draws made, the effective sample size reached and the time left."""

from calib.progress import Progress
from calib.sampling.budget import Budget, working_time
from calib.sampling.chains import concatenate_draws
from calib.sampling.diagnostics import smallest_ess
from calib.sampling.state import State

_MIN_DRAWS_FOR_ESS = 20
_MAX_TIME_FRACTION = 0.01
"""Estimates of the effective sample size are spaced so that they take no more than this fraction of the time."""
_FIRST_ESTIMATE_SECONDS = 0.5


class Display:
    """Consecutive phases of warm-up with one label share a bar, and each phase of kept draws has its own."""

    def __init__(self, progress: Progress, budget: Budget) -> None:
        self._progress = progress
        self._budget = budget
        self._label = ""
        self._draws_left = 0
        self._ess: float | None = None
        self._next_estimate_at = 0.0

    def begin_phase(self, state: State) -> None:
        phase = state.phase
        planned = sum(later.length for later in state.plan if later.label == phase.label) - state.draws_in_phase
        if phase.is_warmup:
            self._ess = None
        if phase.label != self._label or planned > self._draws_left:
            self._progress.begin(phase.label, planned * len(state.chains.seed))
            self._next_estimate_at = working_time() + _FIRST_ESTIMATE_SECONDS
        self._label = phase.label
        self._draws_left = planned

    def after_round(self, state: State, count: int, seconds: float) -> None:
        """Show that each chain has made `count` more draws, in this many `seconds`."""
        self._draws_left -= count
        self._progress.advance(count * len(state.chains.seed))
        if not state.phase.is_warmup and working_time() >= self._next_estimate_at:
            self._estimate_ess(state)
        seconds_left = min(self._draws_left * seconds / count, max(self._budget.left, 0))
        self._progress.estimate(ess=self._ess, seconds_left=seconds_left)

    def _estimate_ess(self, state: State) -> None:
        began_at = working_time()
        positions = concatenate_draws(state.rounds).position
        if positions.shape[1] >= _MIN_DRAWS_FOR_ESS:
            self._ess = smallest_ess(positions)
        self._next_estimate_at = began_at + (working_time() - began_at) / _MAX_TIME_FRACTION
