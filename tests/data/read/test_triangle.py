"""Test that each form of late reports is read as the same series and the same triangle."""

import numpy as np
import pandas as pd
import pytest

from calib import InputError
from calib.config.sources import Data, Source
from calib.data.read.series import read_series
from tests.triangles import increments, known, line_list, releases

CASES = known(line_list(1, days=30, level=40))


def read(tmp_path, table, column="", known_until=np.inf, **keys):
    table.to_csv(tmp_path / "late.csv", index=False)
    keys = Data.model_validate({"time": "onset", **keys})
    return read_series(Source({"": tmp_path / "late.csv"}, column, keys, "test", known_until, kind="new"))


def as_it_stood(cases, series, lag):
    """Count the cases by hand, as they were known `lag` days before the last report."""
    onsets = cases.onset[cases.report <= cases.report.max() - pd.Timedelta(days=lag)]
    return onsets.map(pd.Timestamp.toordinal).value_counts().reindex(series.triangle.times, fill_value=0).to_numpy()


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (CASES, {"count": True, "report_time": "report"}),
        (increments(CASES), {"report_time": "report"}),
        (increments(CASES), {"count": True, "weight": "n", "report_time": "report"}),
        (increments(CASES).assign(report=lambda table: (table.report - table.onset).dt.days).rename(columns={"report": "delay"}), {"report_time": "delay", "column": "n"}),
        (releases(CASES), {"version": "as_of"}),
        (releases(CASES)[lambda table: table.groupby("onset").n.diff() != 0], {"version": "as_of"}),
    ],
    ids=["line list", "increments", "weights", "delays", "snapshots", "changes"],
)  # fmt: skip
def test_each_form_gives_the_counts_as_they_stood(tmp_path, table, keys):
    series = read(tmp_path, table.sample(frac=1, random_state=1), **keys)
    assert series.triangle.latest == CASES.report.max().toordinal()
    assert series.values.sum() == len(CASES)
    for lag in (0, 1, 9):
        has_begun = series.triangle.ages(series.triangle.times) >= lag
        assert series.triangle.counts[has_begun, lag].tolist() == as_it_stood(CASES, series, lag)[has_begun].tolist()


def test_a_correction_lowers_the_count_and_a_date_with_no_row_is_0(tmp_path):
    rows = [("2024-01-01", "2024-01-01", 5), ("2024-01-01", "2024-01-04", -2), ("2024-01-02", "2024-01-02", 1), ("2024-01-04", "2024-01-04", 7)]  # fmt: skip
    series = read(tmp_path, pd.DataFrame(rows, columns=["onset", "report", "n"]), report_time="report")
    assert series.values.tolist() == [3, 1, 0, 7]
    assert series.triangle.counts[0].tolist() == [3, 5, 5, 5]


def test_weekly_counts_stay_weekly(tmp_path):
    weekly = CASES.assign(onset=CASES.onset + pd.offsets.Week(0, weekday=6), report=CASES.report + pd.offsets.Week(0, weekday=6))  # fmt: skip
    series = read(tmp_path, increments(weekly), report_time="report")
    assert set(np.diff(series.times)) == {7}
    assert series.triangle.counts[:, 1].tolist() == as_it_stood(weekly, series, 7).tolist()


def test_a_past_date_sees_only_what_had_been_reported(tmp_path):
    day = CASES.report.max() - pd.Timedelta(days=10)
    then = read(tmp_path, CASES, count=True, report_time="report", known_until=day.toordinal())
    cut = read(tmp_path, CASES[CASES.report <= day], count=True, report_time="report")
    assert then.values.tolist() == cut.values.tolist()
    assert np.array_equal(then.triangle.counts, cut.triangle.counts)


def test_missing_early_and_mistyped_reports_are_counted_but_not_learned_from(tmp_path):
    faulty = CASES.copy()
    faulty.iloc[100:103, 1] = [pd.NaT, pd.Timestamp("2023-12-01"), pd.Timestamp("2042-01-09")]
    series = read(tmp_path, faulty, count=True, report_time="report")
    assert series.values.sum() == len(CASES) == series.triangle.counts[:, 0].sum() + 3
    assert series.triangle.latest == CASES.report.max().toordinal()
    assert all(words in " ".join(series.notes) for words in ("9 January 2042", "2 row(s) have no date", "In 1 row(s)"))


def test_mistakes_are_named(tmp_path):
    with pytest.raises(InputError, match="comes before the date of the count"):
        read(tmp_path, CASES, count=True, time="report", report_time="onset")
    with pytest.raises(InputError, match="is the column of times"):
        read(tmp_path, CASES, count=True, report_time="onset")
    with pytest.raises(InputError, match='Set version = "as_of" instead'):
        read(tmp_path, releases(CASES), report_time="as_of")
    places = pd.concat([increments(CASES).assign(place="A"), increments(CASES).assign(place="B", n=1000)])
    with pytest.raises(InputError, match="place"):
        read(tmp_path, places, report_time="report")
    assert read(tmp_path, places, report_time="report", where={"place": "A"}).values.sum() == len(CASES)
