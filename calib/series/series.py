"""A source to a series: one value for each time, oldest first."""

import datetime
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from calib.series.table import read_column, read_table, read_times
from calib.spec.clock import in_words, position
from calib.spec.errors import InputError, listing, quoted
from calib.spec.sources import Source


@dataclass(frozen=True)
class Series:
    hashes: dict[str, str]
    """The SHA-256 of each file that it was read from."""
    dated: bool
    times: Float[np.ndarray, " row"]
    """On the data's own axis, where a date is its ordinal number."""
    values: Float[np.ndarray, " row"]
    """NaN where missing."""
    trials: Float[np.ndarray, " row"]
    held_out: Bool[np.ndarray, " row"]

    def when(self, times: Float[np.ndarray, " some"]) -> str:
        """Some times, in words."""
        if self.dated:
            return listing(in_words(datetime.date.fromordinal(int(time))) for time in times)
        return "time " + listing(f"{time:g}" for time in times)


def read_series(source: Source, trials: str | None = None) -> Series:
    origin = source.origin
    table = read_table(source.path, origin)
    times, dated = read_times(table, source.keys.time, origin)
    values = read_column(table, source.column, f"{origin} column = {quoted(source.column)}")
    tested = read_column(table, trials, f"{origin} trials = {quoted(trials)}") if trials else np.ones_like(values)
    rows = np.argsort(times, kind="stable")
    repeats = np.diff(times[rows]) == 0
    for earlier, later in zip(rows[:-1][repeats], rows[1:][repeats], strict=True):
        if not np.array_equal([values[earlier], tested[earlier]], [values[later], tested[later]], equal_nan=True):
            raise InputError(
                f"{table.file}, lines {table.lines[earlier]} and {table.lines[later]}: one time has two different "
                f"values of {quoted(source.column)}. Keep one row for each time."
            )
    rows = rows[np.append(True, ~repeats)]
    if source.keys.first is not None:
        rows = rows[times[rows] >= position(source.keys.first, dated, f"{origin} from")]
    until = np.inf if source.keys.until is None else position(source.keys.until, dated, f"{origin} until")
    values = np.where(np.isnan(tested), np.nan, values)
    series = Series({table.file: table.sha256}, dated, times[rows], values[rows], tested[rows], times[rows] > until)
    if np.isnan(series.values[~series.held_out]).all():
        raise InputError(
            f"{origin}: no value of {quoted(source.column)} is left to use. The rows of {table.file} run from "
            f"{series.when(times.min(keepdims=True))} to {series.when(times.max(keepdims=True))}. "
            "Check the column, from and until."
        )
    return series
