"""Guess what a table holds: its times, a column to fit, the place, the kind of series and its waves.

No guess is silent. Whatever the file does not settle is a question, which the user either answers or finds marked in
the run file.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.config.files import validate
from calib.config.sources import Data, Source
from calib.config.toml_text import toml_value
from calib.data.guess import dating, headers, rows
from calib.data.guess.columns import Columns, choose_column
from calib.data.guess.headers import Meaning, mentions
from calib.data.guess.kind import choose_kind, choose_rolling
from calib.data.guess.place import Role, Rows, choose_rows, parts_of, places_in_line_list, role_of
from calib.data.guess.questions import Ask, Option, Question, Questions
from calib.data.guess.rows import Form
from calib.data.guess.waves import Wave, find_waves
from calib.data.read.columns import Layout, date_columns, holds_numbers
from calib.data.read.layout import Entries, choose
from calib.data.read.opening import read_table
from calib.data.read.period_headers import names_release
from calib.data.read.roles import likely_version_column
from calib.data.read.series import Series, read_series
from calib.data.read.stray_releases import without_stray_releases
from calib.data.read.table import Table, distinct
from calib.errors import InputError, quoted

_POPULATION_SPREAD = 1.1
"""A population's largest value must be less than this many times its smallest."""


@dataclass(frozen=True)
class Survey:
    """The guesses about one series of a data file."""

    keys: dict[str, Any]
    """The keys of `[data]` that read the series, apart from `file`."""
    column: str | None
    """The column to fit. None for a line list or a wide table, unless the user named one."""
    other_columns: list[str]
    """The other columns that could be fitted, the most like a count of cases first."""
    other_labels: dict[str, list[str]]
    """The places or groups that could be chosen instead, by the header of their column."""
    kind: str
    series: Series
    waves: list[Wave]
    """The tallest first."""
    population: float | None
    outcome: str | None
    """Either "deaths" or "admissions", if the series' name says so, or else the file's name."""
    unanswered: list[Question]
    """What neither the file nor the user has settled."""


class _Reading(NamedTuple):
    """Where in a table the series is."""

    layout: Layout
    column: str | None
    other_columns: list[str]
    other_labels: dict[str, list[str]]


def survey_file(
    path: Path,
    given_keys: dict[str, Any],
    column: str | None,
    origin: str,
    *,
    kind: str | None = None,
    ask: Ask | None = None,
) -> Survey:
    """Read a data file, and guess whatever the user's `column`, `kind` and `given_keys` of `[data]` leave open."""
    keys = dict(given_keys)
    questions = Questions(ask)
    table = read_table(path, validate(Data, keys, origin), origin, [column] if column else []).table
    reading = _find_series(table, keys, column, origin, questions)
    column = reading.column

    data = validate(Data, keys, origin)
    series = read_series(Source(paths={"": path}, column=column or "", keys=data, origin=origin, kind=kind))
    entries = without_stray_releases(choose(table, reading.layout, data, origin), data, origin)
    name = " ".join([*_measures(entries), column or ""]).strip()
    outcome = _guess_outcome(name, path)

    if kind is None:
        is_incidence = data.count or data.report_time or data.rolling or data.rolling_mean
        kind = "new" if is_incidence else choose_kind(series, name or path.stem, questions)
    may_be_rolling = kind == "new" and not (data.count or data.report_time or data.rolling or data.rolling_mean)
    if may_be_rolling and (rolling := choose_rolling(series, name, questions)):
        keys[rolling.key] = rolling.days
    is_nowcast = kind == "new" and series.triangle is not None and are_counts(series)
    if data.version and not (data.count or is_nowcast) and column and table.find(column) is not None:
        values = entries.numbers(table.find(column), data)
        if days := dating.incomplete_days(entries, values, parts_of(entries, data, origin), data):
            keys["incomplete"] = int(days) if days.is_integer() else days

    return Survey(
        keys=keys,
        column=column,
        other_columns=reading.other_columns,
        other_labels=reading.other_labels,
        kind=kind,
        series=series,
        population=_find_population(entries, data),
        waves=find_waves(series, kind),
        outcome=outcome,
        unanswered=questions.unanswered,
    )


def survey_other_outcomes(
    cases: Survey, path: Path, origin: str, wanted: set[str], ask: Ask | None = None
) -> list[Survey]:
    """Survey the columns that clearly count one of the `wanted` outcomes, in a file whose main series counts cases."""
    has_own_rules = any(key in cases.keys for key in ("rolling", "rolling_mean"))
    if cases.outcome is not None or cases.kind == "current" or has_own_rules:
        return []
    data = validate(Data, cases.keys, origin)
    is_known_total = cases.kind == "cumulative" and all(question.key != "kind" for question in cases.unanswered)

    by_outcome: dict[str, Survey] = {}
    for header in sorted(cases.other_columns, key=headers.rank_of, reverse=True):
        outcome = headers.outcome_in(header)
        if outcome is None or outcome not in wanted or outcome in by_outcome or not _counts_same_people(header, cases):
            continue
        try:
            series = read_series(Source(paths={"": path}, column=header, keys=data, origin=origin))
        except InputError:
            continue
        if not are_counts(series) or not np.nan_to_num(series.values).any():
            continue
        questions = Questions(ask)
        kind = choose_kind(series, header, questions, beside_total=is_known_total)
        if kind == "current" or (kind == "new" and choose_rolling(series, header, Questions())):
            continue
        by_outcome[outcome] = Survey(
            keys=cases.keys,
            column=header,
            other_columns=[],
            other_labels={},
            kind=kind,
            series=series,
            population=cases.population,
            waves=find_waves(series, kind),
            outcome=outcome,
            unanswered=questions.unanswered,
        )
    return list(by_outcome.values())


def _counts_same_people(header: str, cases: Survey) -> bool:
    """Return whether a column of another outcome is a count, and of the place or group that the cases are of."""
    if headers.meaning_of(header) < Meaning.OUTCOME or mentions(header, headers.ICU_OR_SUSPECTED):
        return False
    if any(question.key == "column" for question in cases.unanswered):
        return False  # It would be left behind if the user changed the column of cases.
    own_words = headers.qualifiers(cases.column or "")
    rival_words = [headers.qualifiers(other) for other in cases.other_columns if mentions(other, headers.CASES)]
    return not (headers.qualifiers(header) - own_words) & frozenset().union(*rival_words) or not own_words


def are_counts(series: Series) -> bool:
    """Return whether all the values of a series are whole numbers, apart from any that are censored."""
    values = series.exact_values[~np.isnan(series.exact_values)]
    return bool(np.allclose(values, np.round(values), rtol=0, atol=1e-6))


def _find_series(table: Table, keys: dict[str, Any], column: str | None, origin: str, questions: Questions) -> _Reading:
    """Find the time, the values and the rows of a series, and add the keys that read it to `keys`, in place."""
    given = validate(Data, keys, origin)
    dates = dating.rank_date_columns(table, given)
    layout = dating.first_layout(table, given, dates, origin)
    if layout.dated:
        return _find_in_wide_table(table, layout, keys, column, origin, questions)

    is_time_open = given.time is None and layout.time == [date.column for date in dates[:1]]
    columns = Columns(choose(table, layout, given, origin), given)
    if is_time_open and _dates_releases(columns, dates, given, origin):
        dates = [*dates[1:], dates[0]]
        layout = Layout(time=[dates[0].column])
        columns = Columns(choose(table, layout, given, origin), given)
    release = rows.find_release(columns, dates, given)
    form = Form.COUNT if column else rows.choose_form(columns, release, given, questions)

    if is_time_open:
        dates = [date for date in dates if date.column != release]
        if form is Form.COUNT:
            time = dating.choose_date_of_counts(table, given, dates, questions)
        else:
            time = dating.choose_date_of_cases(dates, questions)
        if [time] != layout.time:
            layout = Layout(time=[time])
            columns = Columns(choose(table, layout, given, origin), given)
    keys["time"] = [table.headers[index] for index in layout.time]
    if release is not None and not (given.version or given.report_time):
        _choose_version(table.headers[release], keys, questions, adds_up=rows.adds_up(columns, release, given))
    elif form is not Form.COUNT and not (given.version or given.report_time):
        dating.choose_report_time(table, layout, dates, keys, validate(Data, keys, origin), questions)

    if form is not Form.COUNT:
        if form is Form.GROUP_OF_CASES and not given.weight:
            rows.choose_weight(columns, keys, questions)
        keys["count"] = True
        rows.exclude_ruled_out(columns, keys, questions)
        return _Reading(layout, None, [], places_in_line_list(table, layout, given))

    column = column or table.headers[choose_column(columns, questions)]
    index = table.find(column)
    if index is None and (columns.counts or columns.numeric):
        # The column is an expression, so the likeliest plain column stands in for it.
        index = (columns.counts or columns.numeric)[0]
    other_labels = {}
    if index is not None and columns.times_repeat:
        other_labels = choose_rows(Rows(table, layout, index, columns.label_columns, release), keys, origin, questions)
    other_columns = [table.headers[other] for other in columns.counts if table.headers[other] != column]
    return _Reading(layout, column, other_columns, other_labels)


def _dates_releases(columns: Columns, dates: list[dating.DateColumn], keys: Data, origin: str) -> bool:
    """Return whether the likeliest column of dates in fact says when the counts for the next one were reported."""
    if len(dates) < 2 or not columns.times_repeat or not columns.counts:
        return False
    table = columns.table
    releases, times = (dating.row_times(table, keys, date.column) for date in dates[:2])
    if (releases < times).any() or np.isnan(times).all():
        return False
    if likely_version_column(table, columns.entries.layout) == dates[0].column:
        return True
    by_next = Columns(choose(table, Layout(time=[dates[1].column]), keys, origin), keys)
    return rows.find_release(by_next, dates, keys) == dates[0].column


def _choose_version(header: str, keys: dict[str, Any], questions: Questions, *, adds_up: bool) -> None:
    """Set `version` in `keys`, or `report_time` if each date of report adds to the earlier ones."""
    options = [
        Option("version", "each replaces the earlier ones", f"version = {toml_value(header)}"),
        Option("report_time", "each adds to them", f"report_time = {toml_value(header)}"),
    ]
    if adds_up:
        options.reverse()
    key = options[0].value
    if not mentions(header, headers.REPORT) and (adds_up or not names_release(header)):
        key = questions.decide(key, f"A date has a count for each {quoted(header)}. How are they related?", options)
    keys[key] = header


def _find_in_wide_table(
    table: Table, layout: Layout, keys: dict[str, Any], column: str | None, origin: str, questions: Questions
) -> _Reading:
    label_columns = [
        index
        for index in layout.others(table)
        if not holds_numbers(table, index) or mentions(table.headers[index], headers.IDENTIFIER, headers.PLACE)
    ]
    table.load(label_columns)
    release = table.find(keys["version"]) if "version" in keys else likely_version_column(table, layout)
    if release is not None:
        keys["version"] = table.headers[release]
    other_labels = choose_rows(Rows(table, layout, None, label_columns, release), keys, origin, questions)
    return _Reading(layout, column, [], other_labels)


def _measures(entries: Entries) -> list[str]:
    """Return the labels that say what all the chosen rows count, as the cells of a column of metrics do."""
    table = entries.table
    dates = date_columns(table)
    measures = []
    for index in entries.layout.others(table):
        header = table.headers[index]
        first_labels = list(dict.fromkeys(table.first_cells(index)))
        if index in dates or holds_numbers(table, index):
            continue
        if mentions(header, headers.MEASURE) or (
            len(first_labels) > 1 and role_of(header, first_labels) is Role.MEASURE
        ):
            labels = distinct(table.coded(index)[entries.rows]).texts
            measures += labels if len(labels) == 1 else []
    return measures


def _guess_outcome(name: str, path: Path) -> str | None:
    """Return the outcome that a series' name gives, or else the one in the file's name, unless it names cases."""
    outcome = headers.outcome_in(name)
    if outcome is None and not mentions(name, headers.CASES):
        return headers.outcome_in(path.stem)
    return outcome


def _find_population(entries: Entries, data: Data) -> float | None:
    """Read the population from a column of that name, if it is nearly the same in every chosen row."""
    if data.sum_over:
        return None
    table = entries.table
    for index in entries.layout.others(table):
        if not (mentions(table.headers[index], headers.POPULATION) and holds_numbers(table, index)):
            continue
        try:
            values = entries.numbers(index, data)
        except InputError:
            continue  # The run file then asks for the population, as it does when there is no such column.
        values = values[values > 0]
        if len(values) and values.max() < _POPULATION_SPREAD * values.min():
            return float(np.round(values[-1]))
    return None
