"""Turn a delay's distribution into the probability of each whole number of days, in NumPy or JAX."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from calib.expressions.evaluate import Values
from calib.model.delays import Delay

_MIN_DELAY_SD = 0.15
"""In days. The quadrature cannot resolve a narrower delay, and daily observations could not show one."""

# After the first day, the delay's density is integrated by the midpoint rule.
_POINTS_PER_DAY = 4
_LATER_DAY_POINTS = (np.arange(_POINTS_PER_DAY) + 0.5) / _POINTS_PER_DAY

# In the first day it is integrated by Gauss-Legendre quadrature, with the nodes raised to a power. They then crowd
# towards 0, where a delay whose sd is above its mean has much of its mass.
_FIRST_DAY_POINT_COUNT = 24
_CROWDING_POWER = 8
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(_FIRST_DAY_POINT_COUNT)
_UNIT_NODES = (_LEGENDRE_NODES + 1) / 2
_FIRST_DAY_POINTS = _UNIT_NODES**_CROWDING_POWER
_FIRST_DAY_WEIGHTS = _CROWDING_POWER / 2 * _LEGENDRE_WEIGHTS * _UNIT_NODES ** (_CROWDING_POWER - 1)


def delay_probabilities(delay: Delay, values: Values, xp: ModuleType) -> Any:
    """Return the proportion of a day's events whose delay ends 0, 1, 2, ... days later.

    A delay that cannot be 0 days is one day, plus a delay with the rest of the mean (Cori and others 2013).
    """
    if delay.pmf:
        return xp.asarray(delay.pmf)
    if delay.same_day:
        return _in_whole_days(delay, values[delay.mean], values[delay.sd], xp)
    rest = _in_whole_days(replace(delay, longest=delay.longest - 1), values[delay.mean] - 1, values[delay.sd], xp)
    return xp.concatenate([xp.zeros_like(rest[..., :1]), rest], axis=-1)


def _in_whole_days(delay: Delay, mean: Any, sd: Any, xp: ModuleType) -> Any:
    """An event falls anywhere in its day, so a delay of 2.3 days is 2 for 70% of events and 3 for the rest."""
    mass = _mass_at_points(delay, mean, sd, xp)
    first_day = mass[..., :_FIRST_DAY_POINT_COUNT]
    later_days = mass[..., _FIRST_DAY_POINT_COUNT:]
    later_days = later_days.reshape(*mass.shape[:-1], delay.longest - 1, _POINTS_PER_DAY)

    def sum_by_day(first_day_weights: np.ndarray, later_day_weights: np.ndarray) -> Any:
        first_sum = (first_day * first_day_weights).sum(axis=-1, keepdims=True)
        later_sums = (later_days * later_day_weights).sum(axis=-1)
        return xp.concatenate([first_sum, later_sums], axis=-1)

    rounded_down = sum_by_day(1 - _FIRST_DAY_POINTS, 1 - _LATER_DAY_POINTS)
    rounded_up = sum_by_day(_FIRST_DAY_POINTS, _LATER_DAY_POINTS)
    zero = xp.zeros_like(rounded_down[..., :1])
    return xp.concatenate([rounded_down, zero], axis=-1) + xp.concatenate([zero, rounded_up], axis=-1)


def _mass_at_points(delay: Delay, mean: Any, sd: Any, xp: ModuleType) -> Any:
    """Return the delay's probability mass at each quadrature point. The masses sum to 1."""
    later_points = np.arange(1, delay.longest)[:, None] + _LATER_DAY_POINTS
    days = np.append(_FIRST_DAY_POINTS, later_points)
    weights = np.append(_FIRST_DAY_WEIGHTS, np.full(later_points.size, 1 / _POINTS_PER_DAY))

    log_density = _log_density(delay.distribution, days, mean, xp.maximum(sd, _MIN_DELAY_SD), xp)
    mass = xp.exp(log_density - log_density.max(axis=-1, keepdims=True)) * weights
    return mass / mass.sum(axis=-1, keepdims=True)


def _log_density(distribution: str, days: np.ndarray, mean: Any, sd: Any, xp: ModuleType) -> Any:
    """Return the log density of a gamma or lognormal delay, up to a constant."""
    squared_cv = (sd / mean) ** 2  # The coefficient of variation.
    log_days = np.log(days)
    if distribution == "gamma":
        shape = 1 / squared_cv
        return (shape - 1) * log_days - days / (mean * squared_cv)

    variance_of_log = xp.log1p(squared_cv)
    deviation = log_days - xp.log(mean) + variance_of_log / 2
    return -log_days - deviation**2 / (2 * variance_of_log)
