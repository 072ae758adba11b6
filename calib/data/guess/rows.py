"""Work out what a row of a long table is: a count, a release of a count, a case, or a group of like cases."""

import enum
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from calib.config.sources import Data
from calib.config.toml_text import toml_value
from calib.data.guess import headers
from calib.data.guess.columns import Columns, no_counts_error
from calib.data.guess.dating import DateColumn, row_times
from calib.data.guess.headers import Meaning, mentions
from calib.data.guess.place import Role, clear_total, names_series, role_of
from calib.data.guess.questions import Option, Questions
from calib.data.read.parts import split_groups
from calib.data.read.period_headers import names_release
from calib.data.read.releases import History, release_column
from calib.data.read.roles import likely_version_column, likely_weight_column
from calib.errors import quoted

_OFTEN = 0.05
"""Rows that no label tells apart are a list if they are over this proportion. Fewer are taken for mistakes."""
_FEWEST_REPEATS = 4
_SCATTERED = 0.2
"""Rows are not series if they fill less than this proportion of all combinations of labels and times."""
_MOST_CLASSES = 12
_MOST_PLACES = 4000
"""A column with more labels holds addresses or the like, and no total."""


class Form(enum.Enum):
    """What each row of a long table is."""

    COUNT = enum.auto()
    CASE = enum.auto()
    GROUP_OF_CASES = enum.auto()


def find_release(columns: Columns, dates: list[DateColumn], keys: Data) -> int | None:
    """Return the column that dates each row's release, if later releases restate earlier counts."""
    table = columns.table
    entries = columns.entries
    if keys.version:
        return table.index(keys.version, "version")
    if keys.report_time:
        return None if keys.count or not columns.counts else table.index(keys.report_time, "report_time")
    taken = {table.find(name) for name in (*keys.where, *keys.sum_over)}
    likely = likely_version_column(table, entries.layout) if columns.times_repeat else None
    if likely is not None and likely not in (*taken, *entries.layout.time):
        # A column of numbers may be headed "released" because it counts people who left hospital.
        counts_people = likely in columns.numeric and columns.meaning(likely) is not Meaning.NEVER_CASES
        if names_release(table.headers[likely]) and not counts_people:
            return likely
    if not columns.times_repeat or not columns.counts or keys.count:
        return None

    slots = _groups(columns, columns.time_codes)
    values = columns.numbers(columns.counts[0])
    for date in dates:
        if date.column in (*taken, *entries.layout.time):
            continue
        finer_slots = split_groups(slots, columns.labels(date.column))
        # A release has one row for each count, where a list of cases may have several.
        if finer_slots.max() == slots.max() or _repeats_often(finer_slots):
            continue
        releases = row_times(table, keys, date.column)[entries.rows]
        is_later = np.mean(releases >= entries.times) > 1 - _OFTEN
        if not is_later or _are_mostly_ones(values):
            continue
        is_triangle = mentions(date.header, headers.REPORT) and not _describes_people(columns)
        if _grow(slots, releases, values) or (is_triangle and adds_up(columns, date.column, keys)):
            return date.column
    return None


def adds_up(columns: Columns, release: int, keys: Data) -> bool:
    """Return whether each release has only what was added then, since the counts often fall steeply."""
    if not columns.counts:
        return False
    entries = columns.entries
    releases = release_column(columns.table, release, entries.layout.time, keys).values[entries.rows]
    parts = _groups(columns, np.zeros(len(releases), int))
    return History.of(entries.times, parts, releases, columns.numbers(columns.counts[0])).are_increments()


def _grow(slots: np.ndarray, releases: np.ndarray, values: np.ndarray) -> bool:
    """Return whether slots often have several releases, and their values seldom fall from one to the next."""
    rows = pd.DataFrame({"slot": slots, "release": releases, "value": values}).sort_values("release")
    changes = rows.groupby("slot")["value"].diff()
    are_restated = changes.notna().mean() > _OFTEN
    return bool(are_restated and 2 * (changes < 0).sum() <= (changes > 0).sum())


def choose_form(columns: Columns, release: int | None, keys: Data, questions: Questions) -> Form:
    """Return what each row is, when the user has named no column."""
    table = columns.table
    entries = columns.entries
    counts = columns.counts
    if keys.weight:
        return Form.GROUP_OF_CASES
    if keys.count:
        is_weighted = bool(counts) and _is_named_count(columns, counts[0])
        return Form.GROUP_OF_CASES if is_weighted else Form.CASE

    slots = columns.time_codes if release is None else split_groups(columns.time_codes, columns.labels(release))
    is_by_onset = any(mentions(table.headers[index], headers.ONSET) for index in entries.layout.time)
    if not counts:
        has_age_or_sex = any(mentions(header, headers.AGE, headers.SEX) for header in table.headers)
        if is_by_onset and has_age_or_sex and not _repeats(slots):
            return Form.CASE
        if _is_grid(columns, slots) or not (is_by_onset or _repeats(slots)):
            raise no_counts_error(columns)
        return Form.CASE
    if not _repeats(slots) or keys.sum_over or keys.repeats != "refuse":
        return Form.COUNT

    best = counts[0]
    is_named_count = _is_named_count(columns, best)
    if not is_named_count and _seems_a_line_list(columns, slots, is_by_onset=is_by_onset):
        if _identifiers(columns) and any(mentions(header, headers.ONSET) for header in table.headers):
            return Form.CASE
        options = [Option(Form.CASE, "each row is one case")]
        options.append(Option(Form.COUNT, f"{quoted(table.headers[best])} holds the counts"))
        if not _repeats_often(_groups(columns, slots)) and not _describes_people(columns):
            options.reverse()
        key = "count" if options[0].value is Form.CASE else "column"
        return questions.decide(key, "Is the file a list of cases, or a table of counts?", options)
    if not is_named_count:
        return Form.COUNT
    are_single_cases = _are_mostly_ones(columns.numbers(best)) and _describes_people(columns)
    if (are_single_cases or _repeats_often(_groups(columns, slots))) and _can_be_added_up(columns, best):
        return Form.GROUP_OF_CASES
    return Form.COUNT


def _are_mostly_ones(numbers: np.ndarray) -> bool:
    return bool(np.mean(numbers == 1) > 1 - _OFTEN)


def _is_named_count(columns: Columns, index: int) -> bool:
    """Return whether a header names a count of cases, and not some number that each case has, as "ct_value" does."""
    meaning = columns.meaning(index)
    if meaning >= Meaning.SOME_CASES or (
        meaning is Meaning.COUNT and not headers.qualifiers(columns.table.headers[index])
    ):
        return True
    return likely_weight_column(columns.table, columns.entries.layout) == index


def _groups(columns: Columns, slots: Int[np.ndarray, " entry"]) -> Int[np.ndarray, " entry"]:
    """Split the slots by every column of labels, apart from any that has a different one on most rows."""
    for labels in map(columns.labels, columns.label_columns):
        if names_series(labels):
            slots = split_groups(slots, labels)
    return slots


def _repeats(slots: Int[np.ndarray, " entry"]) -> bool:
    return bool(slots.max() + 1 < len(slots))


def _repeats_often(slots: Int[np.ndarray, " entry"]) -> bool:
    repeats = len(slots) - (slots.max() + 1)
    return bool(repeats >= max(_FEWEST_REPEATS, _OFTEN * len(slots)))


def _is_grid(columns: Columns, slots: Int[np.ndarray, " entry"]) -> bool:
    """Return whether the rows are the same few places or groups at every time, which cases never are."""
    rows_per_slot = np.bincount(slots)
    if len(rows_per_slot) < _FEWEST_REPEATS or np.mean(rows_per_slot == rows_per_slot.max()) < 1 - _OFTEN:
        return False
    groups = _groups(columns, np.zeros(len(slots), int))
    has_row_numbers = any(len(columns.labels(index).texts) == len(slots) for index in _identifiers(columns))
    return bool(groups.max() + 1 == rows_per_slot.max() and not has_row_numbers)


def _identifiers(columns: Columns) -> list[int]:
    others = columns.entries.layout.others(columns.table)
    return [index for index in others if mentions(columns.table.headers[index], headers.IDENTIFIER, headers.ROW_NUMBER)]


def _describes_people(columns: Columns) -> bool:
    return any(mentions(header, headers.AGE, headers.SEX, headers.ONSET) for header in columns.table.headers)


def _seems_a_line_list(columns: Columns, slots: Int[np.ndarray, " entry"], *, is_by_onset: bool) -> bool:
    """Return whether rows with numbers of no clear meaning could be cases: they are not series of labelled counts."""
    if _is_grid(columns, slots):
        return False
    series = _groups(columns, np.zeros(len(slots), int)).max() + 1
    is_scattered = 2 * series > len(slots) or len(slots) < _SCATTERED * series * (slots.max() + 1)
    return bool(is_by_onset or is_scattered or _repeats_often(_groups(columns, slots)))


def _can_be_added_up(columns: Columns, index: int) -> bool:
    """Return whether all rows are counts of different new cases: with no totals, other outcomes or running totals."""
    numbers = np.nan_to_num(columns.numbers(index))
    gaps = np.diff(np.unique(columns.entries.times))
    if columns.entries.unit == "days" and len(gaps) and gaps.min() > 1:
        return False  # A list is counted by day, so the days between would become zeros.
    if (numbers % 1).any() or mentions(columns.table.headers[index], headers.CUMULATIVE, headers.PREVALENCE):
        return False
    for label_column in columns.label_columns:
        labels = columns.labels(label_column)
        if len(labels.texts) == 1 or not names_series(labels):
            continue
        if role_of(columns.table.headers[label_column], labels.texts) is Role.MEASURE:
            return False
        if len(labels.texts) > _MOST_PLACES:
            continue
        by_label = pd.Series(numbers).groupby([columns.time_codes, labels.codes]).sum().unstack(fill_value=0)
        if clear_total(by_label.to_numpy(), labels.texts) is not None:
            return False
    return True


def choose_weight(columns: Columns, keys: dict[str, Any], questions: Questions) -> None:
    """Set `weight` in `keys`, for a list whose rows each stand for several cases."""
    rivals = columns.rivals()
    names = [columns.table.headers[index] for index in rivals]
    if len(names) == 1 and not columns.holds_flags(rivals[0]) and (keys.get("count") or _describes_people(columns)):
        keys["weight"] = names[0]
        return
    options = [Option(name, toml_value(name)) for name in names]
    question = (
        "The rows of each date are added up, which is wrong if some are corrections or totals of others. "
        "Which column says how many cases each stands for?"
    )
    keys["weight"] = questions.decide("weight", question, options)


def exclude_ruled_out(columns: Columns, keys: dict[str, Any], questions: Questions) -> None:
    """Set `exclude` in `keys`, if a line list has rows that turned out not to be cases."""
    table = columns.table
    taken = {table.find(name) for name in (*keys.get("where", ()), *keys.get("exclude", ()))}
    for index in columns.label_columns:
        header = table.headers[index]
        if index in taken or not mentions(header, headers.CLASSIFICATION):
            continue
        labels = columns.labels(index).texts
        ruled_out = [label for label in labels if mentions(label, headers.RULED_OUT)]
        if ruled_out and len(ruled_out) < len(labels) <= _MOST_CLASSES:
            options = [Option(True, f"leave out {', '.join(map(quoted, ruled_out))}"), Option(False, "count every row")]
            if questions.decide("exclude", f"Under {quoted(header)}, are some rows not cases?", options):
                keys["exclude"] = {**keys.get("exclude", {}), header: ruled_out}
            return
