"""A column of cells to times. What one cell leaves open, such as day or month first, the whole column settles."""

import calendar
import datetime
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import epiweeks
import numpy as np
from jaxtyping import Float

from calib.series.header import DATE_WORDS, WEEK_WORDS
from calib.series.spelling import MISSING, Spelled, meant_as_date, spell_date, words
from calib.spec.clock import in_words
from calib.spec.errors import InputError, quoted
from calib.spec.sources import Data

_EXCEL_ZERO, _UNIX_ZERO = datetime.date(1899, 12, 30).toordinal(), datetime.date(1970, 1, 1).toordinal()
SERIALS = (20_000, 60_000)
"""How a spreadsheet counts the days from 1954 to 2064."""
_NUMBER = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]*)?(?:[eE][-+]?[0-9]+)?|\.[0-9]+")
_STARTS = {"start", "starting", "begin", "beginning", "commencing"}
_ORDERS = {"day": (2, 1, 0), "month": (2, 0, 1), "year": (0, 1, 2)}
"""By what comes first, where the year, the month and the day stand."""


class Times(NamedTuple):
    values: Float[np.ndarray, " text"]
    """A date's ordinal, or the number itself. NaN for a cell with no time in it."""
    unit: str
    """ "days", "weeks", "months" or "numbers"."""
    notes: list[str]


def read_times(texts: Sequence[str], header: str, keys: Data, locate: Callable[[int], str]) -> Times:
    """`locate` says where a text first stands in the file."""
    return _Column(texts, header, keys, locate).read()


def ordinal(year: int, month: int, day: int) -> float:
    """NaN if there is no such day. A year of two digits is from 1950 to 2049."""
    try:
        return datetime.date(year + (2000 if year < 50 else 1900 if year < 100 else 0), month, day).toordinal()
    except ValueError:
        return math.nan


def day_of(time: float) -> datetime.date:
    return datetime.date.fromordinal(int(time))


class _Column:
    def __init__(self, texts: Sequence[str], header: str, keys: Data, locate: Callable[[int], str]) -> None:
        self.texts, self.header, self.keys, self.locate = texts, header, keys, locate
        self.words = set(words(header))
        self.says_weeks = bool(self.words & set(WEEK_WORDS)) or keys.dates in ("iso_weeks", "mmwr_weeks")
        self.values = np.full(len(texts), np.nan)
        self.notes: list[str] = []

    def read(self) -> Times:
        spelled = self.spell()
        if spelled is None:
            self.values[:] = [_as_number(text) for text in self.texts]
            self.check_unread(set(), "a number")
            self.check_new_year()
            return Times(self.values, "numbers", [])
        forms: dict[str, dict[int, tuple[int, ...]]] = {form: {} for form in ("ymd", "open", "week", "month", "pair")}
        for index, one in spelled.items():
            forms[one.form][index] = one.numbers
        if forms["pair"]:
            forms[self.pairs_are(forms)].update({index: (*pair, 0) for index, pair in forms["pair"].items()})
        units = {
            "days": [*forms["ymd"], *forms["open"], *(index for index, week in forms["week"].items() if week[2])],
            "weeks": [index for index, week in forms["week"].items() if not week[2]],
            "months": list(forms["month"]),
        }
        unit, other = sorted(units, key=lambda unit: -len(units[unit]))[:2]
        if units[other]:
            raise self.error(units[other][0], f"is not a date like the others, which are {unit}. Correct it.")
        for index, numbers in forms["ymd"].items():
            self.values[index] = ordinal(*numbers)
        for index, (year, month, *_) in forms["month"].items():
            self.values[index] = ordinal(year, month, calendar.monthrange(year, month)[1] if 0 < month < 13 else 0)
        if forms["open"]:
            self.settle_order(forms["open"], forms["ymd"])
        if forms["week"]:
            self.settle_weeks(forms["week"])
        self.check_unread(set(spelled), "a date with day, month and year")
        starts = self.says_weeks and self.words & _STARTS and self.keys.dates != "days"
        if unit == "days" and (starts or self.keys.dates == "week_starts"):
            self.notes.append(
                f"{quoted(self.header)} gives each week's first day, so its count was put six days later, on its last."
            )
            return Times(np.minimum(self.values + 6, datetime.date.max.toordinal()), "weeks", self.notes)
        return Times(self.values, unit, self.notes)

    def spell(self) -> dict[int, Spelled] | None:
        """The texts that have the shape of a date. None if the column holds plain numbers."""
        dates = self.keys.dates
        if dates == "numbers":
            return None
        if dates and "%" in dates:
            return {i: one for i, text in enumerate(self.texts) if (one := _by_pattern(text, dates))}
        spelled = {i: one for i, text in enumerate(self.texts) if (one := spell_date(text))}
        numbers = {i: number for i, text in enumerate(self.texts) if not math.isnan(number := _as_number(text))}
        monthly = dates == "months" or "month" in self.words
        says_dates = bool(dates or spelled or self.words & set(DATE_WORDS))
        coded = {
            i: one for i, number in numbers.items() if (one := _coded(number, says_dates, self.says_weeks or monthly))
        }
        if not spelled and not dates and 2 * len(coded) <= len(numbers):
            plausible = all(abs(number) < SERIALS[0] for number in numbers.values())
            return None if numbers and (plausible or not says_dates) else coded
        if any(SERIALS[0] <= numbers[index] <= SERIALS[1] for index in coded):
            self.notes.append(
                f"Numbers under {quoted(self.header)} were read as Excel's dates, 43831 for 1 January 2020."
            )
        return spelled | coded

    def pairs_are(self, forms: dict[str, dict[int, tuple[int, ...]]]) -> str:
        if self.keys.dates == "months":
            return "month"
        pairs = forms["pair"].values()
        if self.says_weeks or forms["week"] or any(second > 12 for _, second in pairs):
            return "week"
        # Weeks would not leap from the twelfth of one year to the first of the next.
        if "month" in self.words or forms["month"] or any((year + 1, 1) in pairs for year, n in pairs if n == 12):
            return "month"
        if len(forms["ymd"]) + len(forms["open"]) > len(pairs):
            return "month"
        raise self.error(
            next(iter(forms["pair"])),
            'could be a week or a month, and no row settles it. Set dates = "iso_weeks", "mmwr_weeks" or "months" '
            "under [data].",
        )

    def settle_order(self, cells: dict[int, tuple[int, ...]], settled: dict[int, tuple[int, ...]]) -> None:
        rows = np.array(list(cells))
        readings = {
            first: np.array([ordinal(*(numbers[place] for place in order)) for numbers in cells.values()], dtype=float)
            for first, order in _ORDERS.items()
        }
        day, month, year = readings.values()
        wrong = {first: np.isnan(reading) for first, reading in readings.items()}
        if self.keys.dayfirst is not None:
            first = "day" if self.keys.dayfirst else "month"
            for row in rows[wrong[first] & ~(wrong["day"] & wrong["month"])]:
                raise self.error(row, f"cannot have the {first} first, as dayfirst says. Change or remove dayfirst.")
        elif not wrong["year"].any() and all(not np.ptp(other) <= np.ptp(year) for other in (day, month)):
            raise self.error(
                rows[0],
                f"may have the year first, and be {in_words(day_of(year[0]))}. "
                'Set dates = "%y-%m-%d" (with the marks that it has) or dayfirst = true or false under [data].',
            )
        else:
            only_day, only_month = rows[wrong["month"] & ~wrong["day"]], rows[wrong["day"] & ~wrong["month"]]
            if len(only_day) and len(only_month):
                raise self.error(
                    only_day[0],
                    f"has the day first, but {quoted(self.texts[only_month[0]])} has the month first. "
                    "Write all dates one way.",
                )
            for place in np.flatnonzero(np.abs(day - month) > 0) if not len(only_day) + len(only_month) else ():
                raise self.error(
                    rows[place],
                    f"could be {in_words(day_of(day[place]))} or {in_words(day_of(month[place]))}, and no row settles "
                    "it. Set dayfirst = true or false under [data].",
                )
            first = "month" if len(only_month) else "day"
        self.values[rows] = readings[first]
        self.check_swapped(rows, settled)

    def check_swapped(self, rows: np.ndarray, settled: dict[int, tuple[int, ...]]) -> None:
        """A spreadsheet in the wrong locale turns 02/03 into a date, wrongly, and leaves 13/03 as text."""
        if len(settled) > 1 and all(day <= 12 for _, _, day in settled.values()):
            swapped = [ordinal(year, day, month) for year, month, day in settled.values()]
            if np.ptp([*self.values[rows], *swapped]) < np.ptp([*self.values[rows], *self.values[list(settled)]]):
                raise self.error(
                    next(iter(settled)),
                    f"stands among dates such as {quoted(self.texts[rows[0]])}, and a spreadsheet seems to have "
                    "swapped its day and month. Import the original again, with the dates as text.",
                )

    def settle_weeks(self, cells: dict[int, tuple[int, ...]]) -> None:
        iso, mmwr = (np.array([_week_day(system, *week) for week in cells.values()]) for system in ("iso", "cdc"))
        if self.keys.dates in ("iso_weeks", "mmwr_weeks"):
            is_mmwr = self.keys.dates == "mmwr_weeks"
        else:
            lacking = np.isnan(iso).sum() - np.isnan(mmwr).sum()
            named = bool(self.words & {"mmwr", "cdc"}) or (bool(self.words & {"epiweek", "epi"}) and lacking == 0)
            is_mmwr = "iso" not in self.words and (named or lacking > 0)
            taken, other = (
                ("MMWR weeks, ending on Saturday", "iso") if is_mmwr else ("ISO weeks, ending on Sunday", "mmwr")
            )
            self.notes.append(f'{quoted(self.header)} was read as {taken}. If not, set dates = "{other}_weeks".')
        self.values[list(cells)] = mmwr if is_mmwr else iso

    def check_new_year(self) -> None:
        """Sorted as plain numbers, the weeks after New Year would come before those of the autumn."""
        lasts = (52, 53) if self.says_weeks else (12,) if "month" in self.words else ()
        for index, pair in enumerate(itertools.pairwise(self.values) if self.keys.dates is None else ()):
            if min(pair) == 1 and max(pair) in lasts:
                raise self.error(
                    index + 1,
                    f"follows {pair[0]:g}, so the count starts again with the year. Add a column of years, and set "
                    f'time = ["year", {quoted(self.header)}] under [data].',
                )

    def check_unread(self, shaped: set[int], wanted: str) -> None:
        for index in np.flatnonzero(np.isnan(self.values)).tolist():
            text = self.texts[index]
            if index in shaped:
                raise self.error(index, "is not in the calendar. Correct it.")
            if text.casefold() not in MISSING and meant_as_date(text):
                raise self.error(
                    index,
                    f"is not {wanted} that can be read. Correct it, or give the spelling under [data], "
                    'as in dates = "%d/%m/%Y".',
                )

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.locate(index)}: {quoted(self.texts[index])} {cause}")


def _as_number(text: str) -> float:
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return number if abs(number) < 1e15 else math.nan


def _coded(number: float, says_dates: bool, says_periods: bool) -> Spelled | None:
    """A date in a bare number: 20200301, 202010 for a week or month, an Excel serial, or seconds since 1970."""
    whole = int(number)
    if 1500_00_00 < number < 2200_00_00 and number == whole:
        return Spelled("ymd", (whole // 10_000, whole // 100 % 100, whole % 100))
    if 1900_00 < number < 2200_00 and number == whole and (says_dates or says_periods or 0 < whole % 100 < 54):
        return Spelled("pair", divmod(whole, 100))
    if (SERIALS[0] if says_dates else 36_526) <= number <= SERIALS[1]:
        return Spelled("ymd", day_of(_EXCEL_ZERO + whole).timetuple()[:3])
    for second in (1, 1000):
        if 9e8 <= number / second < 4e9:
            return Spelled("ymd", day_of(_UNIX_ZERO + whole // (86_400 * second)).timetuple()[:3])
    return None


def _by_pattern(text: str, pattern: str) -> Spelled | None:
    try:
        moment = datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None
    year = moment.year % 100 if "%y" in pattern else moment.year
    if not re.search("%[djwuaAcx]", pattern):
        return Spelled("month", (moment.year, moment.month)) if re.search("%[mbB]", pattern) else None
    return Spelled("ymd", (year, moment.month, moment.day)) if re.search("%[YyGcx]", pattern) else None


def _week_day(system: str, year: int, week: int, weekday: int) -> float:
    """That day of a week, or its last."""
    try:
        return (
            epiweeks.Week(year, week, "iso" if system == "iso" else "cdc").startdate().toordinal() + (weekday - 1) % 7
        )
    except ValueError:
        return math.nan
