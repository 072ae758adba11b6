"""Gather what stays the same throughout one run of the sampler."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from calib.config.schema import Sampler
from calib.sampling.budget import Budget
from calib.sampling.diagnostics import Convergence
from calib.sampling.metric import ByDraw
from calib.sampling.target import Target

_PILOTS_END = 0.45
_WARMUP_ENDS = 0.7
"""The fractions of the budget by which the last pilot run must begin, and warm-up must end."""


class ConvergenceMonitor(Protocol):
    """Judges the draws by the quantities that the caller will report, which the sampler does not know."""

    def worst_convergence(self, positions: ByDraw) -> Convergence:
        """Return the lowest effective sample sizes and the highest R-hat of any quantity."""


class Task(NamedTuple):
    target: Target
    settings: Sampler
    monitor: ConvergenceMonitor
    budget: Budget
    devices: Sequence[Any]
    """Those on which the chains run in lockstep. With none, each chain has a thread."""

    @property
    def warmup_budget(self) -> Budget:
        return self.budget.first(_WARMUP_ENDS)

    @property
    def pilot_budget(self) -> Budget:
        return self.budget.first(_PILOTS_END)
