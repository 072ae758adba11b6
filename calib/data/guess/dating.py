"""Propose which column dates the rows, which dates their releases, and how many of the last days are incomplete."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from calib.config.sources import Data
from calib.config.toml_text import toml_value
from calib.data.guess import headers
from calib.data.guess.headers import mentions
from calib.data.guess.questions import Option, Questions
from calib.data.read.columns import Layout, date_columns, find_layout, layout_by_headers
from calib.data.read.header import DATE_WORDS
from calib.data.read.layout import Entries, choose
from calib.data.read.period_headers import names_release
from calib.data.read.spelling import fold, spell_date
from calib.data.read.table import Table, distinct
from calib.data.read.versions import release_column
from calib.errors import InputError

_MOST_ROWS = 0.5
_NEARLY_ALL_ROWS = 0.9
_FEW_ROWS = 0.1
_BECAME_KNOWN = (
    r"report|bericht|meld|notif|confirm|diagnos|sampl|specimen|\btest|\blab\b|result|regist|entry|entered|receiv|digita"
)
"""The words for the day on which a case came to the attention of those who keep the list."""
_COMPLETE = 0.95
"""A count is complete once it has this proportion of its final value."""


class DateColumn(NamedTuple):
    """A column that could date the rows."""

    column: int
    header: str
    filled: float
    """The proportion of the rows that have a date in it."""
    dates: int
    """How many different dates it has."""

    @property
    def is_incidental(self) -> bool:
        """Whether it dates something other than the counts or the cases, such as a release or a birth."""
        return self.dates == 1 or names_release(self.header) or mentions(self.header, headers.NOT_OF_THE_CASE)


def rank_date_columns(table: Table, keys: Data) -> list[DateColumn]:
    """Return the columns of dates, the likeliest to be the time first."""
    indices = [index for index in date_columns(table) if index != table.find(keys.version or "")]
    table.load(indices)
    columns = []
    for index in indices:
        codes, texts = distinct(table.coded(index))
        is_date = np.array([spell_date(text) is not None for text in texts])
        columns.append(DateColumn(index, table.headers[index], float(is_date[codes].mean()), int(is_date.sum())))
    fullest = max((column.filled for column in columns if not column.is_incidental), default=1.0)

    def rank(column: DateColumn) -> tuple[bool | float, ...]:
        is_full = column.filled >= _NEARLY_ALL_ROWS * fullest
        return (
            column.filled >= _MOST_ROWS * fullest,
            not column.is_incidental,
            column.dates > 1,
            1.0 if is_full else column.filled,
            mentions(column.header, headers.ONSET),
            fold(column.header) in DATE_WORDS,
            mentions(column.header, headers.EVENT),
        )

    return sorted(columns, key=rank, reverse=True)


def first_layout(table: Table, keys: Data, dates: list[DateColumn], origin: str) -> Layout:
    """Return the layout with which to look at the other columns, before the time is finally chosen."""
    if keys.time is not None or not dates:
        return find_layout(table, keys, origin)
    if dates[0].is_incidental:
        # The time may be in the header, or in columns of years and weeks.
        layout = layout_by_headers(table)
        if layout and not {date.column for date in dates} & set(layout.time):
            return layout
    return Layout(time=[dates[0].column])


def choose_date_of_cases(dates: list[DateColumn], questions: Questions) -> int:
    """Return the column by which to count a line list: the onset if nearly all rows have it, or else the fullest."""
    best, *others = dates
    rivals = [column for column in others if column.filled >= _MOST_ROWS and not column.is_incidental]
    is_settled = not rivals or mentions(best.header, headers.ONSET)
    if not others or (is_settled and best.filled >= _NEARLY_ALL_ROWS and not best.is_incidental):
        return best.column
    return _ask_time(dates, "By which date are the cases to be counted?", questions)


def choose_date_of_counts(table: Table, keys: Data, dates: list[DateColumn], questions: Questions) -> int:
    """Return the column that dates a table of counts. Of a period's first and last days, that is the last."""
    best, *others = dates
    rivals = [column for column in others if column.filled >= _MOST_ROWS * best.filled and not column.is_incidental]
    if not rivals:
        return best.column

    times = {column: row_times(table, keys, column.column) for column in (best, *rivals)}
    best = next((column for column in rivals if _close_periods(times[column], times[best])), best)
    rivals = [
        column
        for column in times
        if column != best and not _agree(times[best], times[column]) and not _close_periods(times[best], times[column])
    ]
    if not rivals or (fold(best.header) in DATE_WORDS and all(column.dates <= best.dates for column in rivals)):
        return best.column
    return _ask_time(
        [best, *(column for column in dates if column != best)], "Which column dates the counts?", questions
    )


def choose_report_time(
    table: Table, layout: Layout, dates: list[DateColumn], keys: dict[str, Any], data: Data, questions: Questions
) -> None:
    """Set `report_time` in `keys`, if a line list has a later date on which each case became known."""
    if len(layout.time) != 1:
        return
    times = row_times(table, data, layout.time[0])
    later = {}
    for date in dates:
        if date.column not in layout.time and date.filled >= _MOST_ROWS and mentions(date.header, _BECAME_KNOWN):
            delays = row_times(table, data, date.column) - times
            delays = delays[~np.isnan(delays)]
            if len(delays) and np.mean(delays >= 0) >= _NEARLY_ALL_ROWS and np.mean(delays > 0) > _FEW_ROWS:
                later[date] = delays.mean()
    if not later:
        return
    # A case is in the file only once all of these have happened, so the latest of them counts.
    options = [Option(date.header, toml_value(date.header)) for date in sorted(later, key=lambda date: -later[date])]
    keys["report_time"] = options[0].value
    if len(options) > 1:
        keys["report_time"] = questions.decide("report_time", "On which date did each case become known?", options)


def _ask_time(dates: list[DateColumn], question: str, questions: Questions) -> int:
    options = [Option(date.column, toml_value(date.header), f"in {date.filled:.0%} of rows") for date in dates]
    return questions.decide("time", question, options)


def row_times(table: Table, keys: Data, index: int) -> Float[np.ndarray, " row"]:
    """Return the time that a column gives each chosen row, and NaN for the other rows or if it cannot be read."""
    times = np.full(len(table.coded(index)), np.nan)
    try:
        entries = choose(table, Layout(time=[index]), keys, "")
    except InputError:
        return times
    times[entries.rows] = entries.times
    return times


def _agree(times: np.ndarray, other_times: np.ndarray) -> bool:
    """Return whether two columns give the same dates, or one of them cannot be read."""
    gaps = np.abs(times - other_times)
    gaps = gaps[~np.isnan(gaps)]
    return not len(gaps) or bool(np.mean(gaps < 1) >= _NEARLY_ALL_ROWS)


def _close_periods(ends: np.ndarray, starts: np.ndarray) -> bool:
    """Return whether `ends` are the last days of consecutive periods that begin on `starts`."""
    periods = pd.DataFrame({"start": starts, "end": ends}).dropna().drop_duplicates().sort_values("start").to_numpy()
    if len(periods) < 2 or not (periods[:, 1] > periods[:, 0]).all():
        return False
    days_to_next = periods[1:, 0] - periods[:-1, 1]
    # Some publishers leave out the weekend.
    return bool(np.mean((days_to_next >= 0) & (days_to_next <= 3)) > _MOST_ROWS and np.median(np.diff(periods)) > 1)


def incomplete_days(
    entries: Entries, values: Float[np.ndarray, " entry"], parts: Int[np.ndarray, " entry"], keys: Data
) -> float:
    """Return how many of the last days are still being reported, going by how earlier counts grew between releases."""
    releases = release_column(
        entries.table, entries.table.index(keys.version or "", "version"), entries.layout.time, keys
    )
    if (releases.unit == "numbers") != (entries.unit == "numbers"):
        return 0.0
    columns: dict[str, Any] = {"time": entries.times, "part": parts, "release": np.floor(releases.values[entries.rows])}
    rows = pd.DataFrame({**columns, "value": values}).dropna().sort_values("release")
    times = np.unique(rows["time"])
    final = rows.groupby(["time", "part"])[["value", "release"]].transform("last")
    rows = rows.assign(final=final["value"], age=rows["release"] - rows["time"])
    superseded = rows[rows["release"] < final["release"]]
    if len(times) < 2 or superseded.empty:
        return 0.0

    # The latest counts are not final themselves, so each age is judged by the earlier half of the times that have it.
    is_earlier = superseded["time"] <= superseded.groupby("age")["time"].transform("median")
    by_age = superseded[is_earlier].groupby("age")[["value", "final"]].sum()
    youngest = rows["release"].max() - times[-1]
    by_age = by_age[by_age.index >= youngest]
    is_short = np.logical_and.accumulate((by_age["value"] < _COMPLETE * by_age["final"]).to_numpy())
    if not is_short.any():
        return 0.0
    interval = float(np.median(np.diff(times)))
    days = float(by_age.index[is_short].max() - youngest + interval)
    return min(days, interval * (len(times) // 2))
