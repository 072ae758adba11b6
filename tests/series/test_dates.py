import datetime

import pytest

from calib.spec.errors import InputError
from tests.series.reading import read, series_of

DAYS = [datetime.date(2020, 3, 1) + datetime.timedelta(days) for days in range(40)]


def table(cells, header="date"):
    return f"{header};n\n" + "".join(f"{cell};{number}\n" for number, cell in enumerate(cells))


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y年%m月%d日", "%G-W%V-%u", "%Y-%b-%d"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%d-%m-%y", "%m/%d/%y"),
        *("%d-%b-%y", "%d %B %Y", "%B %d, %Y", "%d%b%Y", "%A, %d %B %Y", "%a %b %d %Y"),
        *("%Y-%m-%dT18:00:00", "%Y-%m-%dT00:00:00.000Z", "%Y-%m-%d 23:30:00+01:00", "%m/%d/%Y 12:00:00 AM"),
    ],
)
def test_spellings(tmp_path, pattern):
    assert read(tmp_path, table(day.strftime(pattern) for day in DAYS)) == {str(day): i for i, day in enumerate(DAYS)}


@pytest.mark.parametrize(
    ("header", "cells", "dates"),
    [
        ("date", ["1. März 2020", "2 de abril de 2020", "3rd Sept 2020"], ["2020-03-01", "2020-04-02", "2020-09-03"]),
        ("date", ["43891", "43892.75"], ["2020-03-01", "2020-03-02"]),
        ("date", ["1583020800", "1583107200000"], ["2020-03-01", "2020-03-02"]),
        ("date", ["1/22/78", "2/4/78"], ["1978-01-22", "1978-02-04"]),
        ("date", ["2020-W53", "2021W01", "KW 2/2021"], ["2021-01-03", "2021-01-10", "2021-01-17"]),
        ("date", ["2020-12", "2020-13"], ["2020-03-22", "2020-03-29"]),
        ("year_week", ["2020-11", "2020-12"], ["2020-03-15", "2020-03-22"]),
        ("MMWR week", ["202053", "202101"], ["2021-01-02", "2021-01-09"]),
        ("week", ["2014-53", "2015-01"], ["2015-01-03", "2015-01-10"]),
        ("week_start", ["2020-03-02", "2020-03-09"], ["2020-03-08", "2020-03-15"]),
        ("week_ending", ["2020-03-07", "2020-03-14"], ["2020-03-07", "2020-03-14"]),
        ("month", ["2020-01", "Feb 2020"], ["2020-01-31", "2020-02-29"]),
        ("date", ["2020-12", "2021-01"], ["2020-12-31", "2021-01-31"]),
        ("year;week", ["2020;53", "2021;1"], ["2021-01-03", "2021-01-10"]),
        ("day;month;year", ["1;3;2020", "2;3;2020"], ["2020-03-01", "2020-03-02"]),
        ("t", ["0", "0,5"], [0, 0.5]),
        ("year", ["1950", "1951"], [1950, 1951]),
    ],
)
def test_times(tmp_path, header, cells, dates):
    assert list(read(tmp_path, table(cells, header), "n")) == dates


@pytest.mark.parametrize(
    ("cells", "question", "answer", "first"),
    [
        (["03/04/2020", "04/04/2020"], "3 April 2020 or 4 March 2020", {"dayfirst": True}, "2020-04-03"),
        (["03/04/2020", "04/04/2020"], "Set dayfirst", {"dayfirst": False}, "2020-03-04"),
        (["20-03-01", "20-03-02"], "year first", {"dates": "%y-%m-%d"}, "2020-03-01"),
        (["2020-10", "2020-11"], "a week or a month", {"dates": "mmwr_weeks"}, "2020-03-07"),
        (["2020-10", "2020-11"], "a week or a month", {"dates": "months"}, "2020-10-31"),
    ],
)
def test_what_no_row_settles_is_asked_for(tmp_path, cells, question, answer, first):
    with pytest.raises(InputError, match=f"line 2.*{question}") as asked:
        read(tmp_path, table(cells))
    assert " --" not in str(asked.value)
    assert next(iter(read(tmp_path, table(cells), **answer))) == first


def test_a_row_that_is_not_chosen_settles_the_order(tmp_path):
    assert read(tmp_path, "date,place,n\n03/04/2020,A,1\n13/04/2020,B,2\n", where={"place": "A"}) == {"2020-04-03": 1}


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["13/03/2020", "03/14/2020"], {}, "Write all dates one way"),
        (["12/03/2020", "13/03/2020"], {"dayfirst": False}, "cannot have the month first"),
        (["2020-11-03", "2020-12-03", "13/03/2020"], {}, "swapped its day and month"),
        (["2021-W52", "2021-W53"], {}, "not in the calendar"),
        (["2020-03-01", "2020-03-02", "2020-W11"], {}, "not a date like the others"),
        (["2020-03-01", "2020-03-02 (provisional)"], {}, "not a date with day, month and year"),
        (["2020-03-01", "2 Mar"], {}, "not a date with day, month and year"),
    ],
)
def test_wrong_dates_are_refused(tmp_path, cells, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, table(cells), **keys)


def test_week_numbers_that_start_again_need_a_year(tmp_path):
    with pytest.raises(InputError, match=r"line 4.*starts again with the year"):
        read(tmp_path, table([51, 52, 1, 2], "week"))


def test_a_row_with_no_date_is_left_out_with_a_notice(tmp_path):
    series = series_of(tmp_path, table(["2020-03-01", "", "unknown", "2020-03-02"]))
    assert list(series.values) == [0, 3]
    assert 'no date under "date": line 3, 4' in series.notes[0]
