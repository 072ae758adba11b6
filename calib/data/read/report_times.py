"""Apply the key `report_time`, by which each row adds to its date's count from the day that it became known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.config.toml_text import toml_value
from calib.data.read.combine import Column, count_rows
from calib.data.read.dates import DAYS_IN_UNIT
from calib.data.read.layout import Entries
from calib.data.read.overlaps import check_can_add, find_overlap
from calib.data.read.parts import ByEntry, Parts, Reading, labels_in
from calib.data.read.releases import History, release_column
from calib.data.read.repeats import resolve_repeats
from calib.data.read.roles import names_delay
from calib.data.read.triangle import Triangle, from_reports
from calib.errors import InputError, quoted

_MOST_EARLY = 0.2
"""If more of the rows than this were reported before their own dates, the two columns are not what they seem."""
_STRAY_GAP_DAYS = 45
_MOST_STRAY = 0.02
"""The last reports are taken for mistyped if they follow such a gap, and are no more than this share of the rows."""


class ReportTimes(NamedTuple):
    of_entry: ByEntry
    """NaN where the file gives none."""
    span: np.ndarray
    """The first and the last in the whole table, chosen or not."""
    notes: list[str]

    def subset(self, keep: np.ndarray) -> "ReportTimes":
        return self._replace(of_entry=self.of_entry[keep])


def read_report_times(entries: Entries, reading: Reading) -> ReportTimes:
    """Return when each entry became known, on the axis of the entries' own times."""
    origin = f"{reading.origin} report_time"
    header = quoted(reading.keys.report_time)
    by_row, notes = _by_row(entries, reading, origin)
    if np.isnan(by_row[entries.rows]).all():
        raise InputError(f"{origin}: none of the chosen rows has a date under {header}.")

    is_stray = by_row > last_plausible(by_row)
    if is_stray.any():
        when = reading.describe_times(np.unique(by_row[is_stray]))
        notes.append(f"Under {header}, dates long after all the others were taken as mistyped and unknown: {when}.")
        by_row = np.where(is_stray, np.nan, by_row)

    reported = by_row[entries.rows]
    if unknown := np.isnan(reported).sum():
        notes.append(f"{unknown} row(s) have no date under {header}. They are counted, but say nothing of the delay.")
    # A week's count is dated by its last day, and may be reported from its first.
    period = 1 if entries.unit in ("days", "numbers") else DAYS_IN_UNIT.get(entries.unit, 366)
    is_early = reported <= entries.times - max(period, _spacing(entries))
    if is_early.mean() > _MOST_EARLY:
        raise InputError(
            f"{origin}: in {is_early.mean():.0%} of the rows, {header} comes before the date of the count. "
            "Set time to the date of the event, and report_time to the later date on which it became known."
        )
    if is_early.any():
        notes.append(
            f"In {is_early.sum()} row(s), {header} is before the row's own date. Their delay is taken as unknown."
        )
        reported = np.where(is_early, np.nan, reported)
    return ReportTimes(reported, np.array([np.nanmin(by_row), np.nanmax(by_row)]), notes)


def _by_row(entries: Entries, reading: Reading, origin: str) -> tuple[np.ndarray, list[str]]:
    """Return the report time of every row of the table. The column may also give a delay, if its header says so."""
    table = entries.table
    index = table.index(reading.keys.report_time or "", origin)
    header = table.headers[index]
    if entries.layout.dated:
        raise InputError(f"{origin}: this needs a table with a row for each date and report, not a column for each.")
    if index in entries.layout.time:
        raise InputError(
            f"{origin}: {quoted(header)} is the column of times. Set time to the dates of the events, and report_time "
            "to the dates on which they became known."
        )
    times = release_column(table, index, entries.layout.time, reading.keys)
    if times.unit == "numbers" and names_delay(header):
        spacing = _spacing(entries)
        unit = "the data's units of time" if entries.unit == "numbers" else f"intervals of {spacing:g} day(s)"
        delays = times.values * (1 if entries.unit == "numbers" else spacing)
        return entries.table_times + delays, [f"{quoted(header)} was read as the delay, in {unit}."]
    if (times.unit == "numbers") != (entries.unit == "numbers"):
        raise InputError(f"{origin}: {quoted(header)} and the column of times must both be dates, or both numbers.")
    return (times.values if times.unit == "numbers" else np.floor(times.values)), []


def _spacing(entries: Entries) -> float:
    """Return the shortest time between two dates of the table."""
    gaps = np.diff(np.unique(entries.table_times[~np.isnan(entries.table_times)]))
    return float(gaps.min()) if len(gaps) else 1.0


def last_plausible(by_row: np.ndarray) -> float:
    """Return the last of these dates that is not long after all the others, or infinity if none is."""
    ordered = np.sort(by_row[~np.isnan(by_row)])
    last_few = ordered[-max(int(_MOST_STRAY * len(ordered)), 1) - 1 :]
    gaps = np.flatnonzero(np.diff(last_few) > _STRAY_GAP_DAYS)
    return float(last_few[gaps[0]]) if len(gaps) else np.inf


def reported_by(entries: Entries, reports: ReportTimes, date: float, reading: Reading) -> tuple[Entries, ReportTimes]:
    """Return the entries that were known by the end of a date. Any with no report time is taken to have been."""
    is_known = ~(reports.of_entry > date) & (entries.times <= date)
    if not is_known.any():
        raise InputError(
            f"{reading.origin} report_time: nothing had been reported by {reading.describe_times(np.array([date]))}."
        )
    # The table as it then stood would have ended with the last date that had a row.
    known = replace(entries.subset(is_known), last_time=float(entries.times[is_known].max()))
    return known, reports.subset(is_known)._replace(span=np.minimum(reports.span, date))


def add_reports(entries: Entries, column: int, reports: ReportTimes, reading: Reading) -> Column:
    """Add up a column over each date's reports, and over any `sum_over`. A date with no row has a count of 0."""
    keys = reading.keys
    cells = entries.values(column, keys)
    if cells.bounds is not None:
        raise InputError(f"{reading.origin} report_time: censored counts cannot be added up over their reports.")
    summed = [entries.table.index(header, f"{reading.origin} sum_over") for header in keys.sum_over]
    parts = Parts.from_labels(labels_in(entries, summed), len(entries.rows))
    by_report = pd.Series(entries.times).groupby([entries.times, np.nan_to_num(reports.of_entry)]).ngroup().to_numpy()
    slots, _ = pd.factorize(by_report * parts.size + parts.of_entry)
    resolution = resolve_repeats(entries, cells.values, parts, slots, reading)
    amounts = np.where(resolution.used, np.nan_to_num(cells.values), 0)

    if History.of(entries.times, parts.of_entry, reports.of_entry, cells.values).only_grows():
        header = toml_value(keys.report_time)
        raise InputError(
            f"{reading.origin} report_time: a date's value hardly ever falls from one {header} to the next, so each "
            f"seems to be the count so far, and adding them up would count cases again. Set version = {header} instead."
        )

    notes = [*cells.notes, *resolution.notes]
    if corrections := (amounts < 0).sum():
        notes.append(f"{corrections:,} negative value(s), down to {amounts.min():g}, were added as corrections.")
    for index in parts.labels:
        overlap = find_overlap(entries, amounts, index, parts.labels, by_report)
        notes += check_can_add(overlap, entries, index, reading, "sum_over")
    counts = count_rows(entries, reading.origin, amounts, _spacing(entries) if entries.unit == "days" else None)
    return counts._replace(notes=notes, triangle=triangle_of(counts, entries, reports, amounts))


def triangle_of(counts: Column, entries: Entries, reports: ReportTimes, amounts: ByEntry) -> Triangle:
    is_dated = ~np.isnan(reports.of_entry)
    return from_reports(
        counts.times, entries.times[is_dated], reports.of_entry[is_dated], amounts[is_dated], reports.span
    )
