"""Backtests of a tiny recurrence. The tests that fit share one compiled program, and the others fit nothing."""

import datetime
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from calib.cli.main import main
from calib.forecast.scores import QUANTILES
from calib.model.run import load_run
from calib.workflows.backtest import backtest as fitting
from calib.workflows.backtest.dates import Options
from calib.workflows.backtest.plan import plan_backtest
from tests.support import write
from tests.triangles import increments, known, line_list

MODEL = """
kind = "recurrence"
[parameters]
y1 = { lower = 0 }
r = {}
contact = { default = 1 }
t_change = { time = true }
[schedules.growth]
values = ["r", 0.2]
changes = ["t_change"]
[states]
y = "y1"
[flows]
change = { to = "y", rate = "growth * y" }
[outputs]
reported = "contact * y"
"""
RUN = """
title = "<b>Growth</b>"
[data]
file = "data.csv"
[observe.cases]
kind = "cumulative"
of = "reported"
noise = "normal"
[schedules.contact]
column = "mobility"
[parameters]
y1 = "between(20, 500)"
r = "normal(0, 0.05)"
t_change = 2021-05-03
[outputs]
late = "at(y, 2021-12-31)"
[sampler]
starts = 4
"""
DAYS = pd.date_range("2021-03-01", "2021-05-01")
DATES = ["2021-03-27", "2021-04-03", "2021-04-10"]
NO_CHANGE = "parameters.t_change=2021-03-05"
"""Moves the change point before every forecast date, so that no round has a note about it."""


def table():
    counts = np.random.default_rng(0).normal(100 * 1.01 ** np.arange(len(DAYS)), 10).round()
    return pd.DataFrame({"date": DAYS, "cases": counts.cumsum(), "mobility": 1.0})


def files(folder, data=None, run=RUN):
    folder.mkdir(exist_ok=True)
    return write(folder, run, model=MODEL, data=table() if data is None else data)


def backtest(path, *options, dates=DATES):
    chosen = ["--dates", ",".join(dates)] if dates else []
    out = path.parent / "out"
    status = main(["backtest", str(path), "--out", str(out), "--workers", "1", "--horizon", "2", *chosen, *options])
    return status, out


def forecasts(out, model="run"):
    return pd.read_csv(out / "forecasts.csv").query("model == @model").set_index(["as_of", "horizon"])


def planned(path, *settings, dates=DATES, **options):
    options = Options(tuple(map(datetime.date.fromisoformat, dates)), **options)
    return plan_backtest(load_run(str(path), settings), options)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    status, out = backtest(files(tmp_path_factory.mktemp("backtest")))
    assert status == 0
    return out


def test_the_true_model_beats_the_baseline_and_compiles_once(done):
    fits = pd.read_csv(done / "fits.csv")
    scores = pd.read_csv(done / "scores.csv").set_index(["model", "horizon"])
    assert list(fits.sampling) == ["pass"] * 3
    assert list(fits.compile_seconds[1:]) == [0, 0]
    assert scores.n["run"].to_dict() == {"1": 3, "2": 3, "all": 6}
    assert scores.rel_wis["run", "all"] < 0.8
    totals = table().set_index("date").cases
    row = forecasts(done).loc["2021-04-03", 2]
    assert (row.end, row.observed) == ("2021-04-17", totals["2021-04-17"] - totals["2021-04-10"])
    assert forecasts(done, "baseline").loc[("2021-04-03", 2), "q0.5"] == totals["2021-04-03"] - totals["2021-03-27"]
    page = (done / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Growth" in page
    assert "Sampling: 3 of 3 pass" in page


def test_later_data_change_nothing_in_a_dates_forecast(done, tmp_path):
    """If it were seen, a fall just after the date would alter the cleaned totals before it, and the prior of sigma."""
    data = table()
    later = data.date > DATES[0]
    data.loc[later, "cases"] = (data.cases[later] - data.cases[later].iloc[0]) * 3 + data.cases[~later].iloc[-3]
    data.loc[later, "mobility"] = 3.0
    data.loc[data.date.between("2021-04-05", "2021-04-08"), "cases"] = np.nan
    _, out = backtest(files(tmp_path, data, RUN.replace("2021-05-03", "2021-03-30")), dates=DATES[::2])
    for model in ("run", "baseline"):
        before, after = forecasts(done, model), forecasts(out, model)
        pd.testing.assert_frame_equal(after.loc[DATES[0], QUANTILES], before.loc[DATES[0], QUANTILES], check_exact=True)
        assert (after.observed[DATES[0]] != before.observed[DATES[0]]).all()
        assert (after.loc[DATES[2], "q0.5"] != before.loc[DATES[2], "q0.5"]).all()


def test_incomplete_days_and_gaps_in_covariates_are_as_of_the_forecast_date(tmp_path):
    cases = pd.DataFrame({"date": np.repeat(DAYS, 3), "mobility": 1.0})
    run = RUN.replace('kind = "cumulative"', 'kind = "new"\ncount = true\nincomplete = 2')
    whole = planned(files(tmp_path / "whole", cases, run)).rounds[0].study
    observations = whole.observed[0].observations
    assert whole.clock.date(observations.end[observations.fitted][-1]) == datetime.date(2021, 3, 25)
    assert np.isnan(observations.reported[observations.last_accepted + 3 :]).all()
    assert not observations.held_out.any()
    gappy = table()
    gappy.loc[gappy.date.between("2021-03-25", "2021-03-30"), "mobility"] = np.nan
    gappy.loc[gappy.date > "2021-03-30", "mobility"] = 2.0
    study = planned(files(tmp_path / "gappy", gappy)).rounds[0].study
    assert [set(values) for name, values in study.tables.items() if "contact" in name] == [{1.0}]


@pytest.mark.parametrize(
    "setting",
    [
        "parameters.t_change=2021-03-28",
        "parameters.t_change=28",
        "parameters.t_change='2021-03-30 - 2'",
        "parameters.t_change='uniform(2021-03-28, 2021-04-02)'",
        "schedules.growth={ values = ['r', 0, 0.2, 0], changes = [2021-03-10, 2021-03-28, 't_change'] }",
    ],
)
def test_a_change_after_the_date_is_left_out_unless_asked_for(tmp_path, setting):
    def soonest_later(**options):
        first = planned(files(tmp_path), setting, **options).rounds[0]
        numbers = first.study.system.numbers
        times = [value for name, value in numbers.items() if (name == "t_change#1" or "growth#" in name) and value > 20]
        return min(times) - first.study.times[-1], " ".join(first.notes)

    beyond, notes = soonest_later()
    assert (beyond > 1000, "left out" in notes, "Hindsight" in notes) == (True, True, False)
    beyond, notes = soonest_later(foresight=True)
    assert (beyond < 0, "left out" in notes, "Hindsight" in notes) == (True, False, True)


def test_a_later_change_is_left_out_of_weekly_data_too(tmp_path):
    """There the run is built again, without its model's weekday pattern."""
    run = RUN.replace("noise =", "# noise =")
    path = write(tmp_path, run, model=MODEL + "[observe.cases]\nweekday = true", data=table()[5::7])
    study = planned(path, "parameters.t_change=2021-03-28").rounds[0].study
    assert not study.observed[0].model.reporting.weekday
    assert study.system.fixed["t_change"] > 1000
    assert np.nanmax(study.observed[0].observations.reported) == table().set_index("date").cases[DATES[0]]


def test_a_change_on_the_date_stays_and_a_later_date_that_cannot_be_moved_is_named(tmp_path):
    assert planned(files(tmp_path), "parameters.t_change=2021-03-27").rounds[0].notes == ()
    (note,) = planned(files(tmp_path), "parameters.t_change='uniform(2021-03-20, 2021-04-02)'").rounds[0].notes
    assert "Hindsight" in note
    assert "t_change" in note


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ({"changes": "[20, 'day + 3']"}, "growth"),
        ({"changes": "[20, '2021-03-20 + 12']"}, "growth"),
        ({"changes": "[10, 'day - 12']"}, ""),
        ({"changes": "[10, 't_last + day']"}, ""),
        ({"rate": "where(t > day, 0, growth)"}, "change"),
        ({"rate": "growth * (40 >= t) * day / 30"}, "change"),
        ({"rate": "where(t > day - 12, 0, growth)"}, ""),
        ({"rate": "growth * logistic((day - t) / 2)"}, "change"),
        ({"rate": "growth * exp(-max(0, t - day))"}, "change"),
        ({"rate": "growth * (1 - tanh(t - day + 12))"}, ""),
    ],
)
def test_a_later_time_in_a_formula_or_comparison_is_noted_as_hindsight(tmp_path, written, named):
    model = MODEL.replace('["r", 0.2]', '["r", 0, 0.2]').replace('["t_change"]', written.get("changes", "[5, 10]"))
    model = model.replace("growth * y", written.get("rate", "growth") + " * y").replace(
        "t_change = { time = true }", "day = {}"
    )
    path = write(
        tmp_path,
        RUN.replace("t_change = 2021-05-03", "day = 25" if "t_last" in model else "day = 30"),
        model=model,
        data=table(),
    )
    hindsight = f"Hindsight: the forecast uses information from after its date in {named}."
    assert planned(path).rounds[0].notes == ((hindsight,) if named else ())


def test_a_covariates_vintage_is_read_and_a_missing_one_is_noted(tmp_path):
    path = files(tmp_path, run=RUN.replace('column = "mobility"', 'column = "mobility"\nfile = "moves.csv"'))
    table().to_csv(tmp_path / "moves.csv", index=False)
    for day in DATES[:2]:
        (tmp_path / day).mkdir()
        table().to_csv(tmp_path / day / "data.csv", index=False)
    table().assign(mobility=0.5).to_csv(tmp_path / DATES[0] / "moves.csv", index=False)
    kept, unkept = planned(path, NO_CHANGE, dates=(), as_of=str(tmp_path / "{date}" / "{name}")).rounds
    assert [set(values) for name, values in kept.study.tables.items() if "contact" in name] == [{0.5}]
    assert kept.notes == ()
    assert "no file of the date was kept for contact" in unkept.notes[0]


def test_days_that_the_baseline_lacks_and_data_that_ended_long_before_are_named(tmp_path):
    dates = ["2021-03-27", "2021-04-02"]
    saturday, friday = (" ".join(round_.notes) for round_ in planned(files(tmp_path), NO_CHANGE, dates=dates).rounds)
    assert (saturday, "favours the run" in friday) == ("", True)
    assert not any(round_.notes for round_ in planned(files(tmp_path), NO_CHANGE, dates=dates, step="report").rounds)
    gap = table()[~table().date.between("2021-03-28", "2021-04-12")]
    assert ["further ahead" in "".join(round_.notes) for round_ in planned(files(tmp_path, gap)).rounds] == [0, 0, 1]


def test_vintages_are_fitted_and_scored_against_the_current_data(tmp_path):
    (tmp_path / "kept").mkdir()
    for day in DATES[:2]:
        table().assign(cases=lambda rows: rows.cases / 2).to_csv(tmp_path / "kept" / f"a[1] {day}.csv", index=False)
    plan = planned(files(tmp_path), dates=(), as_of=str(tmp_path / "kept" / "a[1] {date}.csv"))
    assert [str(datetime.date.fromordinal(int(round_.date))) for round_ in plan.rounds] == DATES[:2]
    totals = table().set_index("date").cases
    assert np.nanmax(plan.rounds[0].study.observed[0].observations.reported) == totals[DATES[0]] / 2
    assert plan.truth[""]["cases"].observations.reported[-1] == totals.iloc[-1]


@pytest.mark.parametrize(
    ("options", "settings", "expected"),
    [
        ({}, [], ["03-27", "04-03"]),
        ({"horizon": 1, "count": 3}, [], ["04-10", "04-17", "04-24"]),
        ({"horizon": 1}, ["data.until=2021-04-05"], ["03-27", "04-03"]),
        ({"first": datetime.date(2021, 4, 1), "every": 10}, [], ["04-01", "04-11", "04-21"]),
        ({"step": "report", "count": 2}, [], ["04-26", "04-27"]),
    ],
)
def test_forecast_dates_follow_the_options(tmp_path, options, settings, expected):
    plan = planned(files(tmp_path), *settings, dates=(), **options)
    assert [f"{datetime.date.fromordinal(int(round_.date)):%m-%d}" for round_ in plan.rounds] == expected


def test_failures_are_counted_and_shown(tmp_path, capsys, monkeypatch):
    """One date has nothing to fit, one raises, and one has too few draws."""
    real = fitting.forecast_once
    monkeypatch.setattr(fitting, "forecast_once", lambda task: real(task) if task.study.last_fitted > 35 else 1 / 0)
    options = "--set", "sampler.draws=20", "--set", "start=2021-03-03", "--quiet"
    status, out = backtest(files(tmp_path), *options, dates=["2021-03-02", *DATES[1:]])
    assert status == 3
    assert list(pd.read_csv(out / "fits.csv").sampling) == ["error", "error", "fail"]
    assert list(forecasts(out).wis.notna()) == [False] * 4 + [True] * 2
    page = (out / "report.html").read_text(encoding="utf-8")
    said = capsys.readouterr().err
    for words in ("0 of 3 pass", "2 gave no forecast", "no observation is left", "ZeroDivisionError", "ess: "):
        assert words in page
        assert words in said
    assert "failed fit" in (out / "figures" / "forecasts-cases.svg").read_text(encoding="utf-8")


def test_observations_on_a_numeric_axis_and_a_series_with_no_outcome(tmp_path, capsys):
    data = pd.DataFrame({"day": np.arange(0, 40, 2), "cases": 100 * 1.01 ** np.arange(0, 40, 2), "mobility": 1.0})
    run = RUN.replace("cumulative", "current").replace("2021-12-31", "900")
    run += '[observe.early]\ncolumn = "cases"\nuntil = 10\nkind = "current"\nof = "y"\nnoise = "normal"\nsigma = 1'
    fixed = ["parameters.y1=100", "parameters.r=0.01", "parameters.t_change=31", "observe.cases.sigma=1"]
    options = [word for setting in fixed for word in ("--set", setting)]
    status, out = backtest(files(tmp_path, data, run), *options, "--count", "3", dates=())
    ours = forecasts(out).query("series == 'cases'")
    assert (status, list(ours.end)) == (0, [32, 34, 34, 36, 36, 38])
    # The change at 31 is known from the second date on.
    assert list((ours["q0.5"] - ours.observed).abs() < 0.2) == [True] * 2 + [False] * 4
    assert "early: not scored" in capsys.readouterr().out


def test_a_stopped_backtest_says_how_to_resume(tmp_path, monkeypatch, capsys):
    def stopping(task):
        if task.study.last_fitted > 30:
            raise KeyboardInterrupt
        return {}

    monkeypatch.setattr(fitting, "forecast_once", stopping)
    status, out = backtest(files(tmp_path))
    assert (status, len(list(out.glob(".calib-fits/*")))) == (130, 1)
    assert "Use --resume to continue" in capsys.readouterr().err


def test_resume_fits_only_what_is_new_and_gives_the_same_forecasts(done, tmp_path, monkeypatch):
    fitted = []
    real = fitting.forecast_once
    monkeypatch.setattr(fitting, "forecast_once", lambda task: fitted.append(task) or real(task))
    kept = shutil.copytree(done / ".calib-fits", tmp_path / "out" / ".calib-fits")
    min(kept.iterdir()).write_text('{"sampling": "pa')
    data = table()[:-3]
    _, out = backtest(files(tmp_path, data), "--resume")
    assert (len(fitted), json.loads((out / "run.json").read_text())["reused"]) == (1, 2)
    pd.testing.assert_frame_equal(forecasts(out), forecasts(done))
    data.loc[data.date == "2021-04-08", "cases"] += 5
    backtest(files(tmp_path, data), "--resume")
    assert (len(fitted), len(list(kept.iterdir()))) == (2, 3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--dates", "2021-05-01"], "needs data before it and after it"),
        (["--dates", "3/4/2021"], "is not a date"),
        (["--dates", "20"], "this run's time is in dates"),
        (["--dates", "2021-04-03", "--every", "7"], "Keep one of the two"),
        (["--every", "1.5"], "whole number of days"),
        (["--horizon", "0"], "from 1 to 1,000"),
        (["--from", "2021-04-20", "--until", "2021-04-01"], "no date is left"),
        (["--from", "0001-01-01", "--every", "1"], "1,000 dates at most"),
        (["--as-of", "kept.csv"], "put {date}"),
        (["--as-of", "kept/{date}.csv"], "no file has such a name"),
        (["--as-of", "kept/{date}.csv", "--dates", "2021-04-03"], "there is no file kept/2021-04-03.csv"),
        (["--set", "observe.cases.column=case"], 'Did you mean "cases"'),
        (["--set", "parameters.y1=-1"], "No date can be fitted"),
    ],
)
def test_wrong_input_is_explained_and_writes_nothing(tmp_path, capsys, options, words):
    status, out = backtest(files(tmp_path), *options, dates=())
    assert (status, out.exists()) == (2, False)
    assert words in capsys.readouterr().err


def test_nowcasts_are_scored_from_what_had_been_reported(tmp_path):
    cases = line_list(1, days=60, level=300, growth=0)
    model = 'kind = "recurrence"\nparameters.level.default = "between(100, 900)"\nstates.y = 0\nflows.new = { to = "y", rate = "level" }'
    run = """
        data = { file = "data.csv", time = "onset", report_time = "report" }
        observe.cases = { column = "n", kind = "new", of = "new" }
    """
    path = write(tmp_path, run, model=model, data=increments(known(cases)))
    status, out = backtest(path, dates=["2024-02-07"])
    assert status == 0

    nowcasts = pd.read_csv(out / "nowcasts.csv").set_index(["model", "horizon"])
    in_week = cases[cases.onset.between("2024-02-01", "2024-02-07")]
    assert nowcasts.loc[("baseline", 0), "q0.5"] == (in_week.report <= "2024-02-07").sum()
    assert nowcasts.loc[("run", 0), "observed"] == pytest.approx(len(in_week), rel=0.005)
    scores = pd.read_csv(out / "nowcast_scores.csv").set_index(["model", "horizon"])
    assert scores.loc[("run", "all"), "rel_wis"] < 0.2
    # The first week of the forecast has four days in the past, which are far from complete.
    first_week = forecasts(out).iloc[0]
    assert first_week["q0.025"] < first_week.observed < first_week["q0.975"]
    assert "Weeks back" in (out / "report.html").read_text(encoding="utf-8")
