"""Read pairs of dates from a line list, such as each case's onset and admission."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from calib import limits
from calib.config.sources import Data
from calib.data.read.columns import Layout
from calib.data.read.layout import choose
from calib.data.read.opening import read_table
from calib.data.read.releases import release_column
from calib.data.read.report_times import last_plausible
from calib.errors import InputError, quoted

_MOST_REVERSED = 0.5


class DatePairs(NamedTuple):
    delays: Int[np.ndarray, " pair"]
    """The days from the first date to the second."""
    room: Int[np.ndarray, " pair"]
    """The days from the first date to the last that the list could show."""
    last_day: float
    notes: list[str]


def read_pairs(path: Path, keys: Data, first: str, second: str, as_of: float | None, origin: str) -> DatePairs:
    """Read the rows that have both dates by `as_of`, which is by default the latest second date in the file."""
    table, _, notes = read_table(path, keys, origin, [first, second])
    first_column, second_column = (table.index(header, origin) for header in (first, second))
    entries = choose(table, Layout(time=[first_column]), keys, origin, [second_column])
    second_times = release_column(table, second_column, [first_column], keys)
    if entries.unit != "days" or second_times.unit != "days" or np.isnan(second_times.values).all():
        raise InputError(f"{origin}: {quoted(first)} and {quoted(second)} must both hold dates, to the day.")
    all_ends = np.floor(second_times.values)
    if as_of is None:
        as_of = float(np.nanmax(all_ends[all_ends <= last_plausible(all_ends)]))

    ends = all_ends[entries.rows]
    delays = ends - entries.times
    if (delays < 0).sum() > _MOST_REVERSED * np.isfinite(delays).sum():
        raise InputError(f"{origin}: {quoted(second)} mostly comes before {quoted(first)}. Swap the two.")
    is_kept = np.ones(len(delays), bool)
    notes = [*notes, *entries.notes]
    for is_faulty, fault in (
        (np.isnan(ends), f"have no {quoted(second)}"),
        (ends > as_of, f"have a later {quoted(second)}"),
        (delays < 0, "have their dates in the wrong order"),
        (delays > limits.DELAY_DAYS, f"have dates over {limits.DELAY_DAYS:,} days apart"),
    ):
        if count := (is_faulty & is_kept).sum():
            notes.append(f"{count:,} row(s) {fault}, and are left out.")
        is_kept &= ~is_faulty
    room = np.minimum(as_of - entries.times[is_kept], limits.DELAY_DAYS)
    return DatePairs(delays[is_kept].astype(int), room.astype(int), as_of, notes)
