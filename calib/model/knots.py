"""Place the knots of a random walk on a run's times, and compute how its steps add up to a path."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from calib import limits
from calib.config import schema
from calib.errors import InputError

NORMAL_DF = 1e12
"""With this many degrees of freedom, Student's t is the normal distribution to within rounding."""

_MAX_FORECAST_STEPS = 4 * limits.WALK_STEPS
_ROUNDING_TOLERANCE = 1e-9
"""A span this little over a whole number of steps does not need another step."""


@dataclass(frozen=True)
class Knots:
    """A random walk with the times at which it takes its steps. Between those times its path is linear."""

    name: str
    walk: schema.Walk
    spacing: float
    times: Float[np.ndarray, " knot"]
    """The times of the knots. The first is the model's start."""
    fitted: int
    """The number of steps that end by the last observation. These are estimated, and later steps are simulated."""

    @property
    def df(self) -> float:
        """The degrees of freedom of the steps' Student's t distribution."""
        return self.walk.df or NORMAL_DF

    @property
    def _persistence(self) -> Float[np.ndarray, " step"]:
        """The proportion of its distance from `towards` that the walk keeps in each step."""
        ahead = self.walk.reversion if self.walk.reversion_ahead is None else self.walk.reversion_ahead
        return 1 - np.where(np.arange(len(self.times) - 1) < self.fitted, self.walk.reversion, ahead)

    def draw(self, steps: int, count: int, rng: np.random.Generator) -> Float[np.ndarray, "draw step"]:
        """Draw `count` sequences of standardised steps.

        They are drawn one step at a time, so that a longer run begins with the same steps.
        """
        return rng.standard_t(self.df, (steps, count)).T

    def basis(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time step"]:
        """Return the matrix that maps steps to the path: what a unit of each step adds at each of `times`."""
        # Each step's duration as a fraction of the spacing. Only the first can be less than 1.
        durations = np.diff(self.times) / self.spacing

        at_knots = np.zeros((len(self.times), len(durations)))
        increment = np.zeros(len(durations))  # What each step contributes to the move from one knot to the next.
        persistence = self._persistence
        for step, duration in enumerate(durations):
            increment = self.walk.trend * increment
            increment[step] = math.sqrt(duration)
            at_knots[step + 1] = persistence[step] * at_knots[step] + increment

        return np.column_stack([np.interp(times, self.times, column) for column in at_knots.T])

    def memory(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """Return the proportion of the walk's initial distance from `towards` that remains at each of `times`."""
        elapsed_steps = (self.times - self.times[0]) / self.spacing
        steps_ahead = np.maximum(np.arange(len(self.times)) - self.fitted, 0)
        at_knots = (1 - self.walk.reversion) ** elapsed_steps
        if self.walk.reversion_ahead is not None:
            at_knots = np.where(steps_ahead, at_knots[self.fitted] * self._persistence[-1] ** steps_ahead, at_knots)
        return np.interp(times, self.times, at_knots)


def place_knots(name: str, walk: schema.Walk, origin: str, spacing: float, times: np.ndarray, last: float) -> Knots:
    """Place a walk's knots `spacing` apart, so that they cover a run's `times`.

    They are counted from `last`, the time of the last observation. So no step is only partly observed, and the
    forecast begins with a new step.
    """
    steps_before = (last - times[0]) / spacing - _ROUNDING_TOLERANCE
    steps_after = (times[-1] - last) / spacing - _ROUNDING_TOLERANCE
    if steps_before > limits.WALK_STEPS:
        raise _too_many_steps(origin, spacing, limits.WALK_STEPS, "within the data")
    if steps_after > _MAX_FORECAST_STEPS:
        raise _too_many_steps(origin, spacing, _MAX_FORECAST_STEPS, "ahead")

    fitted_steps = math.ceil(steps_before)
    forecast_steps = max(math.ceil(steps_after), 1)
    grid = last + spacing * np.arange(-fitted_steps, forecast_steps + 1)
    return Knots(name=name, walk=walk, spacing=spacing, times=np.maximum(grid, times[0]), fitted=fitted_steps)


def _too_many_steps(origin: str, spacing: float, limit: int, period: str) -> InputError:
    return InputError(
        f"{origin} walk: a spacing of {spacing:g} makes more than the {limit:,} steps that a walk may take "
        f"{period}. Widen walk.spacing, or shorten the period."
    )
