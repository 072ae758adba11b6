"""`calib init` proposes the right reading of a file, and marks exactly the lines that the file does not settle."""

import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

from calib.cli.main import main
from calib.config.marks import find_marks
from tests.support import ROOT, study

REAL = ROOT.parent / "shared" / "data" / "real"
DAYS = pd.date_range("2024-03-01", periods=70)
WEEKS = pd.date_range("2024-09-07", periods=70, freq="7D")
MEAN = 8 + 200 * np.exp(-(((np.arange(70) - 35) / 14) ** 2))
GROWING = [40, 52, 71, 90, 125, 170, 240, 350, 520, 800, 1250, 1900, 2350, 2600]


def counts(seed=0, scale=1.0):
    rng = np.random.default_rng(seed)
    return rng.poisson(scale * MEAN * rng.gamma(15, 1 / 15, len(MEAN)))


CASES = counts()


class Proposal(NamedTuple):
    data: dict[str, Any]
    series: dict[str, Any]
    marked: set[str]
    text: str

    @property
    def values(self):
        observations = study("run.toml").observed[0].observations
        return observations.value[observations.fitted]

    @property
    def latest_completeness(self):
        note = next(note for note in study("run.toml").notes if "% complete" in note)
        return int(re.search(r"(\d+)% complete", note)[1]) / 100


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def propose(table, *options):
    path = table
    if not isinstance(table, Path):
        path = Path("in.csv")
        pd.DataFrame(table).to_csv(path, index=False)
    assert main(["init", str(path), "--out", "run.toml", "--force", *options]) == 0
    text = Path("run.toml").read_text("utf-8")
    document = tomllib.loads(text)
    marked = {mark.keys[-1] for mark in find_marks(text) if mark.keys[0] not in ("parameters", "disease")}
    return Proposal(document["data"], next(iter(document["observe"].values())), marked, text)


def refusal(table, capsys):
    pd.DataFrame(table).to_csv("in.csv", index=False)
    assert main(["init", "in.csv"]) == 2
    return capsys.readouterr().err


def stacked(header, by_label, value="cases", **more):
    frames = [{"date": DAYS, header: label, value: values, **more} for label, values in by_label.items()]
    return pd.concat(map(pd.DataFrame, frames))


# The column


@pytest.mark.parametrize(
    ("denominator", "cases"),
    [
        ("SPEC_PROCESSED_NB", "ALL_INF"),
        ("TOTAL PATIENTS", "ILITOTAL"),
        ("total_tests", "positive_tests"),
        ("casi_testati", "nuovi_positivi"),
        ("Anzahl Testungen", "Fälle"),
        ("muestras", "casos"),
        ("liczba_wykonanych_testow", "liczba_przypadkow"),
        ("検査数", "陽性者数"),
        ("검사", "확진자"),
        ("Тесты", "Случаи"),
        ("จำนวนประชากร code", "ผู้ป่วย"),
        ("population", "y"),
        ("rainfall", "disease_cases"),
        ("hospitals reporting admissions", "admissions"),
    ],
)
def test_a_denominator_is_not_cases(denominator, cases):
    proposal = propose({"date": DAYS, denominator: 4000 + counts(1, 3), cases: CASES})
    assert (proposal.series["column"], proposal.series["kind"], proposal.marked) == (cases, "new", set())


@pytest.mark.parametrize(
    "values",
    [range(1, 71), range(70, 0, -1), [6] * 70, DAYS.isocalendar().week.to_numpy(), DAYS.month, DAYS.day],
    ids=["row", "reversed row", "constant", "week", "month", "day"],
)
def test_numbers_that_are_not_counts_are_known_by_their_values(values):
    proposal = propose({"date": DAYS, "szam": values, "betegek": CASES})
    assert (proposal.series["column"], proposal.marked) == ("betegek", set())


def test_a_numeric_code_is_a_place_to_choose():
    proposal = propose(stacked("terulet", {101: CASES, 205: counts(1, 0.3), 317: counts(2, 0.2)}, "betegek"))
    assert proposal.series["column"] == "betegek"
    assert (proposal.data["where"], proposal.marked) == ({"terulet": "101"}, {"where"})


def test_an_unnamed_denominator_is_passed_over_and_offered():
    proposal = propose({"date": DAYS, "minta": 4000 + counts(1), "betegek": CASES})
    assert (proposal.series["column"], proposal.marked) == ("betegek", {"column"})
    assert re.search(r'# EDIT.*"minta"', proposal.text)


def test_of_several_columns_of_cases_their_total_is_proposed():
    table = {"date": DAYS, "cases_north": CASES, "cases_south": counts(1), "cases_utopia": CASES + counts(1)}
    proposal = propose(table)
    assert (proposal.series["column"], proposal.marked) == ("cases_utopia", {"column"})


def test_other_forms_of_the_same_cases_are_no_rivals():
    table = {"date": DAYS, "total_cases": CASES.cumsum(), "new_cases": CASES, "cases_per_100k": CASES / 7}
    proposal = propose(table)
    assert (proposal.series["column"], proposal.marked) == ("new_cases", set())


@pytest.mark.parametrize(
    "table",
    [
        {"date": DAYS, "tested": CASES, "location": "06"},
        {"date": DAYS, "cases": [f"{count} cases" for count in CASES]},
        {"date": DAYS, "cases": ["withheld"] * 60 + list(CASES[:10])},
        stacked("region", {"North": ["withheld"] * 65 + [7] * 5, "South": ["withheld"] * 70}),
        stacked("region", {"North": CASES, "South": counts(1)}, "specimens"),
    ],
)
def test_a_file_of_counts_is_never_counted_by_its_rows(table, capsys):
    message = refusal(table, capsys)
    assert "--count" not in message
    assert "count = true" not in message


def test_censored_cells_are_counts():
    drawn = np.random.default_rng(0).poisson(4, 70)
    proposal = propose({"date": DAYS, "cases": [count if count >= 5 else "<5" for count in drawn]})
    assert (proposal.series["column"], proposal.series["noise"]) == ("cases", "negative_binomial")
    assert not proposal.marked
    assert len(proposal.values) == 70


# The kind


@pytest.mark.parametrize(
    ("dates", "name", "values", "kind", "is_marked"),
    [
        (WEEKS[:14], "cases", GROWING, "new", True),
        (WEEKS[:14], "new_cases", GROWING, "new", False),
        (WEEKS[:14], "casos acumulados", GROWING, "cumulative", False),
        (WEEKS[:14], "累计确诊", GROWING, "cumulative", False),
        (WEEKS[:14], "cases", CASES.reshape(14, 5).sum(axis=1).cumsum(), "cumulative", True),
        (WEEKS[:4], "cases", GROWING[:4], "new", True),
        (DAYS[:25], "cases", CASES[:25].cumsum(), "cumulative", True),
        (DAYS, "cases", CASES.cumsum(), "cumulative", False),
        (DAYS[:30], "cases", CASES[:30], "new", False),
        (WEEKS, "total_cases", CASES, "new", False),
        (DAYS, "new_cases", CASES.cumsum(), "cumulative", True),
        (DAYS, "cumulative hospitalized", CASES.cumsum(), "cumulative", False),
        (DAYS, "active cases", CASES, "current", False),
    ],
)
def test_kind(dates, name, values, kind, is_marked):
    proposal = propose({"date": dates, name: values})
    assert (proposal.series["kind"], proposal.marked) == (kind, {"kind"} if is_marked else set())


def test_a_kind_that_is_given_is_not_marked():
    proposal = propose({"date": WEEKS[:14], "cases": GROWING}, "--kind", "cumulative")
    assert (proposal.series["kind"], proposal.marked) == ("cumulative", set())


WEEK_SUMS = np.convolve(np.random.default_rng(3).poisson(100, 76), np.ones(7, int), "valid")


@pytest.mark.parametrize(
    ("columns", "key", "is_marked"),
    [
        ({"cases_last_7_days": WEEK_SUMS}, "rolling", False),
        ({"cases": WEEK_SUMS}, "rolling", True),
        ({"cases_7day_avg": (WEEK_SUMS / 7).round(2)}, "rolling_mean", False),
        ({"metric": "cases_countRollingMean", "metric_value": (WEEK_SUMS / 7).round(2)}, "rolling_mean", True),
    ],
)
def test_rolling(columns, key, is_marked):
    proposal = propose({"date": DAYS, **columns})
    assert (proposal.data[key], proposal.marked) == (7, {key} if is_marked else set())
    assert set(proposal.values) <= set(WEEK_SUMS)


def test_days_in_a_definition_are_no_rolling_sum():
    assert "rolling" not in propose({"date": DAYS, "deaths_within_28_days": CASES}).data


# The dates


@pytest.mark.parametrize("names", [("SDATE", "EDATE"), ("kezdet", "vege")])
def test_a_week_is_dated_by_its_end(names):
    start, end = names
    proposal = propose({start: WEEKS - pd.Timedelta(days=6), end: WEEKS, "cases": CASES})
    assert (proposal.data["time"], proposal.marked) == (end, set())


def test_two_unrelated_dates_of_counts_are_marked():
    proposal = propose({"sampled": DAYS, "notified": DAYS + pd.Timedelta(days=2), "cases": CASES})
    assert proposal.marked == {"time"}


@pytest.mark.parametrize(
    ("with_onset", "time", "marked"), [(0.03, "confirmed", set()), (0.7, "confirmed", {"time"}), (0.99, "onset", set())]
)
def test_a_line_list_is_counted_by_a_date_that_most_rows_have(with_onset, time, marked):
    confirmed = pd.Series(DAYS.repeat(CASES // 8))
    has_onset = np.random.default_rng(0).random(len(confirmed)) < with_onset
    onset = (confirmed - pd.Timedelta(days=4)).where(has_onset)
    proposal = propose({"ID": confirmed.index, "Country": "Utopia", "onset": onset, "confirmed": confirmed})
    assert (proposal.data["time"], proposal.data["count"], proposal.marked) == (time, True, marked)


def test_a_line_list_s_own_numbers_are_not_weights():
    dates = DAYS.repeat(CASES // 8)
    rng = np.random.default_rng(0)
    table = {
        "case": range(len(dates)),
        "date": dates,
        "edad": rng.integers(1, 90, len(dates)),
        "ct_value": rng.integers(15, 35, len(dates)),
        "hospitalised": rng.integers(0, 2, len(dates)),
        "status": rng.choice(["confirmed", "discarded"], len(dates)),
    }
    proposal = propose(table)
    assert proposal.data["count"]
    assert "weight" not in proposal.data
    assert proposal.data["exclude"] == {"status": "discarded"}
    assert "exclude" in proposal.marked


@pytest.mark.parametrize("options", [(), ("--count",)])
def test_rows_that_stand_for_several_cases_are_weighted(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"Meldedatum": DAYS.repeat(8), "Landkreis": ["Au", "Berg"] * 280, "Geschlecht": "W"})
    table = table.assign(NeuerFall=rng.integers(0, 2, 560), AnzahlFall=rng.integers(1, 9, 560))
    proposal = propose(table, *options)
    assert (proposal.data["weight"], proposal.marked) == ("AnzahlFall", set())
    assert list(proposal.values) == list(table.groupby("Meldedatum").AnzahlFall.sum()[:-7])


def triangle(reference, report, proportions):
    rows = [
        {report: day + pd.Timedelta(days=delay), reference: day, "confirm": int(proportion * count)}
        for day, count in zip(DAYS, 10 * CASES, strict=True)
        for delay, proportion in enumerate(proportions)
    ]
    table = pd.DataFrame(rows)
    return table[table[report] <= DAYS[-1]]


@pytest.mark.parametrize(
    ("reference", "report", "marked"), [("reference_date", "report_date", set()), ("nap", "jelentes", {"version"})]
)
def test_a_reporting_triangle(reference, report, marked):
    proposal = propose(triangle(reference, report, [0.3, 0.6, 0.9, 1]))
    assert [proposal.data.get(key) for key in ("time", "version", "incomplete")] == [reference, report, None]
    assert proposal.marked == marked
    assert list(proposal.values[:-3]) == list(10 * CASES[:-3])
    assert proposal.latest_completeness == pytest.approx(0.3, abs=0.02)


def test_the_last_days_of_rates_are_left_out_because_only_counts_are_nowcast():
    table = triangle("reference_date", "report_date", [0.3, 0.6, 0.9, 1])
    proposal = propose(table.assign(confirm=table.confirm / 7), "--kind", "current")
    assert proposal.data["incomplete"] == 3


def test_counts_by_delay_are_added_and_not_taken_for_versions():
    proposal = propose(triangle("reference_date", "report_date", [0.5, 0.3, 0.1, 0.1]))
    assert "version" not in proposal.data
    assert proposal.data["time"] == "reference_date"
    assert proposal.values[:50] == pytest.approx(10 * CASES[:50], abs=4)


def test_a_hub_s_releases():
    releases = [
        {
            "as_of": WEEKS[last] + pd.Timedelta(days=4),
            "location": "06",
            "date": WEEKS[: last + 1],
            "observation": values,
        }
        for last in (40, 41, 42)
        for values in [[*CASES[:last], CASES[last] // 2]]
    ]
    proposal = propose(pd.concat(map(pd.DataFrame, releases)))
    assert [proposal.data.get(key) for key in ("time", "version", "incomplete")] == ["date", "as_of", None]
    assert (proposal.series["column"], proposal.marked) == ("observation", set())
    assert proposal.values[-1] == CASES[42] // 2
    assert proposal.latest_completeness == pytest.approx(0.5, abs=0.05)


def test_the_date_of_an_extract_is_not_the_time():
    weeks = WEEKS.isocalendar().reset_index()
    proposal = propose({"extracted": "2026-02-01", "year": weeks.year, "week": weeks.week, "cases": CASES})
    assert (proposal.data["time"], proposal.marked) == (["year", "week"], set())


# The rows


def test_age_groups_are_added_up():
    proposal = propose(stacked("grupo_edad", {"0-14": CASES, "15-64": counts(1), "65+": counts(2)}))
    assert (proposal.data["sum_over"], proposal.marked) == ("grupo_edad", set())
    assert list(proposal.values) == list(CASES + counts(1) + counts(2))


def test_the_total_of_the_age_groups_is_taken_alone():
    proposal = propose(stacked("age", {"0-14": CASES, "15+": counts(1), "all": CASES + counts(1)}))
    assert (proposal.data["where"], proposal.marked) == ({"age": "all"}, set())


@pytest.mark.parametrize(
    "table",
    [
        stacked("age", {"0-17": CASES, "18-64": counts(1), "18+": counts(1) + counts(2)}),
        stacked("age", {"0-17": CASES / 7, "18+": counts(1) / 3}, "rate"),
        stacked("source", {"ministry": CASES, "press": counts(1)}),
        stacked("disease", {"measles": CASES, "mumps": counts(1)}),
        stacked("region", {"North": CASES, "South": counts(1)}),
    ],
    ids=["overlapping ages", "rates", "sources", "diseases", "places"],
)
def test_what_may_not_be_addable_is_chosen_and_marked(table):
    proposal = propose(table)
    assert "sum_over" not in proposal.data
    assert proposal.marked == {"where"}


def test_a_column_of_measures_names_the_series():
    table = stacked("indicator", {"tests": counts(1, 9), "cumulative cases": CASES.cumsum(), "deaths": CASES // 9}, "n")
    proposal = propose(table)
    assert proposal.data["where"] == {"indicator": "cumulative cases"}
    assert (proposal.series["kind"], proposal.marked) == ("cumulative", set())


@pytest.mark.skipif(not REAL.is_dir(), reason="the agencies' files are not beside this checkout")
@pytest.mark.parametrize(
    ("file", "expected", "marked"),
    [
        ("more/FluNet.csv", {"time": "EDATE", "column": "ALL_INF", "kind": "new"}, set()),
        ("more/ILINet.csv", {"column": "ILITOTAL", "kind": "new"}, set()),
        ("more/RKI_COVID19.csv", {"weight": "AnzahlFall"}, set()),
        ("more/belgium_agesex.csv", {"sum_over": ["PROVINCE", "AGEGROUP", "SEX"]}, {"sum_over"}),
        ("more/ukhsa_chart.csv", {"rolling_mean": 7}, {"rolling_mean"}),
        ("india/state_wise_daily.csv", {"column": "TT", "where": {"Status": "Confirmed"}}, {"column"}),
        ("italy/dpc-covid19-ita-andamento-nazionale.csv", {"column": "nuovi_positivi"}, set()),
        ("switzerland/COVID19_Fallzahlen_CH_total_v2.csv", {"column": "ncumul_conf"}, {"where"}),
    ],
)
def test_an_agency_s_file(file, expected, marked):
    proposal = propose(REAL / file)
    assert (proposal.data | proposal.series).items() >= expected.items()
    assert proposal.marked == marked
