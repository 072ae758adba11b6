"""Gather a series' observations for display, and name how each was used."""

import math

import numpy as np
import pandas as pd

from calib.results.result import Result

OBSERVED = "observed"
HELD_OUT = "held out"
LEFT_OUT = "left out"
INCOMPLETE = "incomplete"
SO_FAR = "reported so far"
CENSORED = "censored"

_NEGLIGIBLE_CHANGE = 0.05
_TIME_TOLERANCE = 1e-6


def observations_of(result: Result, series: str, *, increments: bool, until: float = math.inf) -> pd.DataFrame:
    """Return a series' observations up to a time, in the columns of `points.csv`.

    With `increments`, a cumulative series is given as incidence.
    """
    rows = result.reports[(result.reports.series == series) & (result.reports.time <= until + _TIME_TOLERANCE)]
    # A result from before reasons were stored says only that a row was left out.
    reason = rows.reason.where(rows.reason.notna() | (rows.use != "left out"), "unknown")
    table = rows[["time", "lower", "upper"]].assign(
        observed=rows.value if increments else rows.reported, held_out=rows.use == "held out", reason=reason
    )
    return table[table.observed.notna() | table.lower.notna()]


def uses(observations: pd.DataFrame) -> np.ndarray:
    """Return how each observation was used: `OBSERVED` or `SO_FAR` if it was fitted, or else why it was not."""
    reason = observations.reason
    conditions = [observations.held_out, reason == "incomplete", reason == SO_FAR, reason.notna()]
    return np.select([each.to_numpy(bool) for each in conditions], [HELD_OUT, INCOMPLETE, SO_FAR, LEFT_OUT], OBSERVED)


def unfinished_nowcast(result: Result, series: str) -> pd.DataFrame:
    """Return a series' nowcast, from the first count that is expected to change by more than a little."""
    if result.nowcast.empty or result.record["job"] == "check":
        return result.nowcast[:0]
    rows = result.nowcast[result.nowcast.series == series]
    # Single counts are noisy, so each is judged together with those around it.
    change, size = (
        values.rolling(7, min_periods=1, center=True).sum() for values in (rows["mean"] - rows.reported, rows["mean"])
    )
    is_settled = (change.abs() <= _NEGLIGIBLE_CHANGE * size).to_numpy()
    return rows[np.flatnonzero(is_settled).max(initial=-1) + 1 :]


def bounds_text(lower: float, upper: float) -> str:
    """Write the bounds of a censored observation: "0 to 4", "up to 0.5" or "100 or more"."""
    if math.isinf(lower):
        return f"up to {upper:,.10g}"
    if math.isinf(upper):
        return f"{lower:,.10g} or more"
    return f"{lower:,.10g} to {upper:,.10g}"
