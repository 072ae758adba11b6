"""Record how each date's count stood at each release: its reporting triangle."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

_MOST_ROWS = 240
"""Only this many of the latest dates are kept, and as many releases. Earlier counts are taken to be final."""
_TOLERANCE = 1e-6

ByEntry = Float[np.ndarray, " entry"]


class Triangle(NamedTuple):
    """Counts by date and release. Releases are one reporting interval apart, and are counted back from the latest."""

    times: Float[np.ndarray, " row"]
    """The date that each row counts, oldest first."""
    counts: Float[np.ndarray, "row lag"]
    """The count as it stood `lag` intervals before the latest release. NaN where that is not known."""
    latest: float
    """The time of the latest release."""

    @property
    def interval(self) -> float:
        return interval_of(self.times)

    def ages(self, times: np.ndarray) -> Int[np.ndarray, " time"]:
        """Return the age in intervals, at the latest release, of the counts for these times."""
        age_of_last = max(np.floor((self.latest - self.times[-1]) / self.interval + _TOLERANCE), 0)
        return (age_of_last + np.round((self.times[-1] - times) / self.interval)).astype(int)


def interval_of(times: np.ndarray) -> float:
    return float(np.median(np.diff(times[-_MOST_ROWS:]))) if len(times) > 1 else 1.0


def from_reports(times: np.ndarray, of: ByEntry, reported: ByEntry, amounts: ByEntry, span: np.ndarray) -> Triangle:
    """Add up `amounts` that were each `reported` at some time, for the count `of` one of `times`.

    `span` has the times of the first and the last report in the whole table.
    """
    times = times[-_MOST_ROWS:]
    first, latest = span
    interval = interval_of(times)
    lags = min(int((latest - first) / interval + _TOLERANCE) + 1, _MOST_ROWS)
    is_recent = of >= times[0]
    lag = np.minimum((latest - reported[is_recent]) / interval + _TOLERANCE, lags - 1).astype(int)
    added = np.zeros((len(times), lags))
    np.add.at(added, (np.searchsorted(times, of[is_recent]), lag), amounts[is_recent])
    return Triangle(times, np.cumsum(added[:, ::-1], axis=1)[:, ::-1], float(latest))


def from_releases(times: np.ndarray, rows: pd.DataFrame, latest: float, *, is_list: bool) -> Triangle:
    """Follow counts through releases that replace one another. `rows` has a `time`, `part`, `release` and `value`.

    A value stands until it is restated, except in a line list, each release of which is whole.
    """
    times = times[-_MOST_ROWS:]
    rows = rows[rows.time.isin(times)].dropna()
    rows = rows.groupby(["time", "part", "release"], as_index=False)["value"].sum()
    lag = np.minimum(np.round((latest - rows.release) / interval_of(times)), _MOST_ROWS - 1).astype(int)
    rows = rows.assign(lag=lag, row=np.searchsorted(times, rows.time)).sort_values("release")
    if is_list:
        rows = rows[rows.release == rows.groupby("lag").release.transform("max")]

    by_part = rows.pivot_table("value", ["row", "part"], "lag", aggfunc="last").sort_index(axis=1, ascending=False)
    stated = (by_part if is_list else by_part.ffill(axis=1)).groupby("row").sum(min_count=1)
    counts = np.full((len(times), rows.lag.max() + 1), np.nan)
    counts[np.ix_(stated.index, stated.columns)] = stated.to_numpy()
    # A date that a release spans, but has no row for, had a count of 0.
    for lag, span in rows.groupby("lag").row.agg(["min", "max"]).iterrows():
        spanned = counts[span["min"] : len(times) if is_list else span["max"] + 1, lag]  # type: ignore[index]
        spanned[np.isnan(spanned)] = 0
    return Triangle(times, counts, latest)
