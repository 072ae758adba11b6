"""Keep track of the time that a fit may take."""

import math
import time
from dataclasses import dataclass

from calib.config.schema import Sampler
from calib.jit.compiler import compile_seconds

_SHARE_FOR_RESULTS = 0.15
_MAX_SECONDS_FOR_RESULTS = 30
"""The lesser of these is kept back from `max_minutes`, for the forecasts, the checks and the report."""


def working_time() -> float:
    """Read a clock, in seconds, that stands still while anything compiles."""
    return time.perf_counter() - compile_seconds()


@dataclass(frozen=True)
class Budget:
    """A span of `working_time`, which may have no end."""

    began_at: float
    seconds: float = math.inf

    @classmethod
    def starting_now(cls, settings: Sampler) -> "Budget":
        """Return the budget of a fit. One with a fixed number of draws has a limit only if the run sets one."""
        if settings.draws and "max_minutes" not in settings.model_fields_set:
            return cls(working_time())
        seconds = 60 * settings.max_minutes
        return cls(working_time(), seconds - min(_SHARE_FOR_RESULTS * seconds, _MAX_SECONDS_FOR_RESULTS))

    @property
    def spent(self) -> float:
        """The seconds used so far."""
        return working_time() - self.began_at

    @property
    def left(self) -> float:
        """The seconds that remain. This is negative once the budget is overdrawn."""
        return self.seconds - self.spent

    @property
    def has_ended(self) -> bool:
        return self.left <= 0

    def part(self, fraction: float) -> "Budget":
        """Return a budget that starts now, with this fraction of the time that is left."""
        return Budget(working_time(), fraction * self.left)

    def first(self, fraction: float) -> "Budget":
        """Return the first part of this budget."""
        return Budget(self.began_at, fraction * self.seconds)

    def after_spending(self, seconds: float) -> "Budget":
        """Return this budget as it would be if `seconds` of it had been used by now."""
        return Budget(working_time() - seconds, self.seconds)


UNLIMITED = Budget(began_at=0.0)
