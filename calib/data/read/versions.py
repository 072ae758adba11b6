"""Apply the key `version`, by which a later release of the data replaces an earlier one.

Releases come in two forms. A snapshot restates every row of the dates that it spans, so a row that it lacks has been
withdrawn. An update has only the rows that are new or changed, so a row that it lacks still stands. A reporting
triangle gives the same values either way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from calib.config.toml_text import toml_value
from calib.data.read.layout import Entries
from calib.data.read.parts import ByEntry, Groups, Parts, Reading, labels_in, telling_apart
from calib.data.read.releases import History, release_column
from calib.data.read.roles import names_delay
from calib.data.read.times import Times
from calib.data.read.triangle import Triangle, from_releases
from calib.errors import InputError, quoted

_MOST_DROPPED = 0.2
"""A line list whose latest release begins after more than this share of all rows is a moving window."""
_PART_OF_DAY = 0.01
"""Times of day are shrunk by this factor, so that they order a day's releases but do not change their lag."""


class Current(NamedTuple):
    """The entries that no later release has replaced."""

    keep: Bool[np.ndarray, " entry"]
    notes: list[str]


def read_releases(entries: Entries, reading: Reading) -> Times:
    """Return the release of each row of the table: a date's ordinal plus its time of day, or a plain number."""
    table = entries.table
    origin = f"{reading.origin} version"
    index = table.index(reading.keys.version or "", origin)
    if index in entries.layout.time:
        raise InputError(
            f"{origin}: {quoted(table.headers[index])} is the column of times. Set time to the dates that the values "
            "refer to, and version to the dates of their releases."
        )
    releases = release_column(table, index, entries.layout.time, reading.keys)
    unreleased = entries.rows[np.isnan(releases.values[entries.rows])]
    if len(unreleased):
        row = unreleased[0]
        raise InputError(
            f"{table.locate(row, table.headers[index])}: {quoted(table.column(index)[row])} is not the date or the "
            "number of a release. Give every row one, or take a single release with where in place of version."
        )
    return releases


def released_by(entries: Entries, date: float, reading: Reading) -> Entries:
    """Return the entries as if the table had only the releases that were out by the end of a date."""
    releases = read_releases(entries, reading)
    if (releases.unit == "numbers") != (entries.unit == "numbers"):
        raise InputError(
            f"{reading.origin} version: {quoted(reading.keys.version)} does not give the releases on the same axis as "
            "the times, so it is not known which were out by a given date. Give the date of each release."
        )
    days = releases.values if releases.unit == "numbers" else np.floor(releases.values)
    is_out = days <= date
    if not is_out[entries.rows].any():
        raise InputError(
            f"{reading.origin} version: nothing had been released by {reading.describe_times(np.array([date]))}. "
            f"The first release is of {reading.describe_times(days[entries.rows].min(keepdims=True))}: start from then."
        )
    known = entries.subset(is_out[entries.rows])
    if entries.layout.dated:
        return known
    table_times = np.where(is_out, entries.table_times, np.nan)
    return replace(
        known,
        table_times=table_times,
        first_time=max(entries.first_time, float(np.nanmin(table_times))),
        last_time=min(entries.last_time, float(np.nanmax(table_times))),
    )


def current_entries(entries: Entries, values: ByEntry, summed_columns: list[int], reading: Reading) -> Current:
    """Mark the entries that no later release has replaced."""
    row_releases = read_releases(entries, reading).values
    releases = row_releases[entries.rows]
    parts = _strata(entries, releases, summed_columns, reading)
    history = History.of(entries.times, parts, releases, values)
    notes = [_increments_note(reading)] if history.are_increments() else []

    rows = pd.DataFrame({"time": entries.times, "part": parts, "release": releases, "value": values})
    is_stated = ~_is_padding(rows)
    latest = rows["release"].where(is_stated).groupby([rows["time"], rows["part"]]).transform("max")
    keep = (rows["release"] == latest.fillna(rows["release"])).to_numpy()

    is_list = reading.keys.count and not reading.keys.weight
    spans = _spans(entries, row_releases, releases[is_stated], is_list=is_list)
    is_lacking = keep & (releases < _latest_spanning(spans, entries.times))
    if not is_lacking.any():
        return Current(keep, notes)

    when = reading.describe_times(np.unique(entries.times[is_lacking]))
    lacking = f"{is_lacking.sum()} row(s) are not in the latest release that spans their date"
    if is_list or history.are_snapshots():
        note = f"{lacking}. The releases seem to be complete, so these were taken as withdrawn: {when}."
        return Current(keep & ~is_lacking, [*notes, note])
    note = f"{lacking}. The releases seem to list only changes, so these still stand: {when}."
    return Current(keep, [*notes, note])


def triangle_of_releases(
    times: np.ndarray, entries: Entries, values: ByEntry, summed_columns: list[int], reading: Reading
) -> Triangle | None:
    """Return how the counts at `times` stood at each release, or None if the releases are not on the times' axis."""
    releases = read_releases(entries, reading)
    if (releases.unit == "numbers") != (entries.unit == "numbers") or names_delay(reading.keys.version or ""):
        return None
    own = releases.values[entries.rows]
    parts = _strata(entries, own, summed_columns, reading)
    rows = pd.DataFrame({"time": entries.times, "part": parts, "release": own, "value": values}).dropna()
    is_list = reading.keys.count and not reading.keys.weight
    if reading.keys.repeats != "sum" and not reading.keys.count:
        rows = rows.drop_duplicates(["time", "part", "release"], keep="last")
    if not rows.time.isin(times[-2:]).any():
        return None
    latest = rows.release.max()
    if releases.unit != "numbers":
        latest = np.floor(latest)
        # Releases of one day keep their order, and all count as out by its end.
        rows = rows.assign(release=np.floor(rows.release) + (rows.release % 1) * _PART_OF_DAY)
    return from_releases(times, rows, float(latest), is_list=is_list)


def _strata(entries: Entries, releases: ByEntry, summed_columns: list[int], reading: Reading) -> Groups:
    """Number the series that are revised separately: the parts of a sum, and any other strata that are added up."""
    labels = labels_in(entries, summed_columns)
    parts = Parts.from_labels(labels, len(releases)).of_entry
    if reading.keys.repeats != "sum" and not (reading.keys.count and reading.keys.weight):
        return parts
    slots = pd.Series(parts).groupby([entries.times, releases, parts]).ngroup().to_numpy()
    labels |= dict(telling_apart(entries, slots, np.arange(len(slots))))
    return Parts.from_labels(labels, len(releases)).of_entry


def _increments_note(reading: Reading) -> str:
    keys = reading.keys
    remedy = f"remove version and set report_time = {toml_value(keys.version)}"
    return (
        f"A date's count often falls steeply from one {quoted(keys.version)} to the next, and the latest was taken. "
        f"If each has only what was added then, these values are too low, so {remedy}."
    )


def _is_padding(rows: pd.DataFrame) -> Bool[np.ndarray, " entry"]:
    """Mark the empty cells that only fill out a triangle. Other empty cells replace an earlier value."""
    is_empty = rows["value"].isna()
    in_empty_release = is_empty.groupby(rows["release"]).transform("all")
    is_latest = rows["release"] == rows.groupby(["time", "part"])["release"].transform("max")
    mostly_ends_empty = is_empty[is_latest].mean() > 0.5
    return (is_empty if mostly_ends_empty else in_empty_release).to_numpy()


def _spans(entries: Entries, row_releases: np.ndarray, own_releases: ByEntry, *, is_list: bool) -> pd.DataFrame:
    """Return the first ("min") and last ("max") time that each release speaks for, in order of release.

    A release with no value for the chosen rows does not count, except in a line list, where that means no case.
    """
    if entries.layout.dated:
        rows = pd.DataFrame({"time": entries.times, "release": row_releases[entries.rows]})
    else:
        rows = pd.DataFrame({"time": entries.table_times, "release": row_releases}).dropna()
    spans = rows.groupby("release")["time"].agg(["min", "max"])
    if not is_list:
        return spans[spans.index.isin(own_releases)]

    keeps_moving = len(spans) > 2 and (np.diff(spans["min"]) > 0).mean() > 0.5
    dropped = (rows["time"] < spans["min"].iloc[-1]).mean()
    if not keeps_moving and dropped <= _MOST_DROPPED:
        spans["min"] = -np.inf
    return spans.assign(max=np.inf)


def _latest_spanning(spans: pd.DataFrame, times: ByEntry) -> ByEntry:
    """Return the latest release that spans each of `times`."""
    codes, distinct_times = pd.factorize(times, sort=True)
    starts = np.searchsorted(distinct_times, spans["min"])
    stops = np.searchsorted(distinct_times, spans["max"], side="right")
    latest = np.full(len(distinct_times), -np.inf)
    for release, start, stop in zip(spans.index, starts, stops, strict=True):
        latest[start:stop] = release
    return latest[codes]
