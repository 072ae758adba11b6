"""Estimate the distribution of a delay from pairs of dates in a line list.

Both dates are known only to the day, and a pair is in the list only if its second date has come. The likelihood allows
for both (Park and others 2024). Without the second, a growing outbreak's delays would seem too short.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import optimize, stats

from calib.errors import InputError

Family = Literal["gamma", "lognormal"]

FEWEST_PAIRS = 10
_GRID_POINTS = 81
_GRID_HALF_WIDTH_SDS = 7
_PRIOR_SD = 2.0
"""Of the log of the mean and of the sd, around those of the plain delays. It only keeps the posterior proper."""
_MOST_UNSEEN = 0.5
_POINTS_IN_DAY = (np.arange(16) + 0.5) / 16


class Interval(NamedTuple):
    low: float
    median: float
    high: float


class DelayEstimate(NamedTuple):
    """The posterior of a delay's mean and standard deviation, in days, each with its 95% interval."""

    family: Family
    mean: Interval
    sd: Interval
    log_likelihood: float
    """At the posterior's mode."""
    share_unseen: float
    """The estimated share of delays that are longer than the list could show."""

    @property
    def is_unreliable(self) -> bool:
        return self.share_unseen > _MOST_UNSEEN


def estimate_delay(delays: Int[np.ndarray, " pair"], room: Int[np.ndarray, " pair"], family: Family) -> DelayEstimate:
    """Fit a distribution to `delays` in whole days, each of which would be missing had it exceeded its `room`."""
    if len(delays) < FEWEST_PAIRS or not delays.any():
        raise InputError(f"a delay can be estimated only from {FEWEST_PAIRS} or more pairs of dates, not all equal.")
    seen_days, seen = np.unique(delays, return_counts=True)
    room_days, with_room = np.unique(room, return_counts=True)
    centre = np.log([delays.mean(), max(delays.std(), 0.5)])

    def log_likelihood(log_moments: np.ndarray) -> np.ndarray:
        by_day = _by_end_of_day(seen_days, log_moments, family) - _by_end_of_day(seen_days - 1, log_moments, family)
        within_room = _by_end_of_day(room_days, log_moments, family)
        return np.log(by_day.clip(1e-300)) @ seen - np.log(within_room.clip(1e-30)) @ with_room

    def log_posterior(log_moments: np.ndarray) -> np.ndarray:
        return log_likelihood(log_moments) - (((log_moments - centre) / _PRIOR_SD) ** 2).sum(axis=-1) / 2

    mode = optimize.minimize(lambda point: -log_posterior(point), centre, method="Nelder-Mead").x
    hessian = optimize.approx_fprime(mode, lambda at: optimize.approx_fprime(at, log_posterior, 1e-3), 1e-3)
    variances = np.abs(np.diag(np.linalg.pinv(-hessian))).clip(1e-8, 0.5)
    axes = mode[:, None] + _GRID_HALF_WIDTH_SDS * np.sqrt(variances)[:, None] * np.linspace(-1, 1, _GRID_POINTS)
    on_grid = np.array([log_posterior(np.column_stack([np.full(_GRID_POINTS, mean), axes[1]])) for mean in axes[0]])
    weights = np.exp(on_grid - on_grid.max())

    mean, sd = (_interval(axis, weights.sum(axis=other)) for axis, other in zip(axes, (1, 0), strict=True))
    share_unseen = 1 - _by_end_of_day(room_days[-1:], mode, family).item()
    return DelayEstimate(family, mean, sd, float(log_likelihood(mode)), share_unseen)


def _by_end_of_day(days: np.ndarray, log_moments: np.ndarray, family: Family) -> np.ndarray:
    """Return the probability that a delay ends within each number of `days` after the day on which it began."""
    mean, sd = (np.exp(log_moments[..., index, None, None]) for index in (0, 1))
    longest = days[:, None] + _POINTS_IN_DAY
    if family == "gamma":
        return stats.gamma.cdf(longest, (mean / sd) ** 2, scale=sd**2 / mean).mean(axis=-1)
    variance_of_log = np.log1p((sd / mean) ** 2)
    return stats.lognorm.cdf(longest, np.sqrt(variance_of_log), scale=mean * np.exp(-variance_of_log / 2)).mean(axis=-1)


def _interval(log_values: np.ndarray, weights: np.ndarray) -> Interval:
    cumulative = (np.cumsum(weights) - weights / 2) / weights.sum()
    return Interval(*np.exp(np.interp([0.025, 0.5, 0.975], cumulative, log_values)).tolist())
