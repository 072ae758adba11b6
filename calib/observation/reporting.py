"""Apply ascertainment, reporting delay and day-of-the-week effects to a latent series.

The result is the expected amount reported at each time, before any observation error. The functions work in NumPy or
JAX, and time is the last axis.
"""

from types import ModuleType
from typing import Any

import numpy as np

from calib.dynamics.delays import delay_probabilities
from calib.expressions.evaluate import Values
from calib.model.delays import Delay
from calib.model.reporting import Reporting


def as_reported(
    reporting: Reporting, by_time: Any, values: Values, weekdays: Any, xp: ModuleType, *, level: bool
) -> Any:
    """Return what would be reported of a latent series at each time.

    `weekdays` is each time's day of the week, from 0 for Monday. `level` says that the series is a prevalence.
    """
    if reporting.ascertainment:
        by_time = by_time * values[reporting.ascertainment]
    if reporting.delay:
        by_time = _delayed(by_time, reporting.delay, values, xp, is_prevalence=level)
    if reporting.weekday:
        weekday_effect = sum(values[name] * (weekdays == day) for day, name in enumerate(reporting.weekday))
        by_time = by_time * weekday_effect
    return by_time


def _delayed(by_time: Any, delay: Delay, values: Values, xp: ModuleType, *, is_prevalence: bool) -> Any:
    """Convolve a series with its reporting delay."""
    shares = delay_probabilities(delay, values, xp)
    # Before the start, an incidence was 0, and a prevalence was what it is at the start.
    value_before_start = by_time[..., :1] * is_prevalence
    before_start = xp.repeat(value_before_start, delay.longest, axis=-1)
    history = xp.concatenate([before_start, by_time], axis=-1)
    if xp is np:
        # NumPy's `convolve` takes only one draw at a time.
        windows = np.lib.stride_tricks.sliding_window_view(history, shares.shape[-1], axis=-1)
        return np.einsum("...td,...d->...t", windows, shares[..., ::-1])
    return xp.convolve(history, shares, mode="valid")
