"""Test the model `renewal` and nowcasts, from a file of late reports to the page."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib
from benchmarks import rt_skill
from calib.cli.main import main
from calib.cli.terminal import print_summary
from calib.report.situation import situation
from tests.support import ROOT, run, summary, trajectory, write
from tests.triangles import increments, known, line_list

SHARED = ROOT.parent / "shared"
GROWTH = 0.02
CASES = line_list(1, days=54, growth=GROWTH)
RUN = """
    model = "renewal"
    disease = "covid-19"
    data = { file = "data.csv", time = "onset", report_time = "report" }
    observe.cases = { column = "n", kind = "new", weekday = false }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("renewal")
    assert main(["run", str(write(folder, RUN, data=increments(known(CASES)))), "--out", str(folder / "out")]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def result(folder):
    return calib.load(folder)


def test_late_reports_are_not_taken_for_a_decline(result):
    assert result.verdict == {"sampling": "pass", "model": "ok"}
    growth = summary(result).loc["growth_now"]
    assert -0.03 < growth["q0.025"] < GROWTH < growth["q0.975"]


def test_the_nowcast_holds_the_final_counts_and_is_never_below_those_so_far(result):
    nowcast = result.nowcast.set_index("date")
    final = CASES.groupby("onset").size()
    assert nowcast.reported.sum() == len(known(CASES))
    assert (nowcast["q0.025"] >= nowcast.reported).all()
    assert final[-14:].between(nowcast["q0.025"][-14:], nowcast["q0.975"][-14:]).sum() >= 12
    assert nowcast["q0.5"].iloc[0] == nowcast.reported.iloc[0]

    week = result.nowcast_totals.iloc[-1]
    assert (
        week.reported < 0.6 * week["q0.025"] < week["q0.025"] < final[-7:].sum() < week["q0.975"] < 1.5 * week["q0.025"]
    )
    # The first week of the forecast has five days in the past, which count as they are nowcast.
    assert result.weekly["q0.025"].iloc[0] > final[-6:].sum() * 0.7


def test_rt_is_dated_and_marked(result):
    time_seen = summary(result).loc["t_seen", "q0.5"]
    assert 5.6 + 3 < result.record["last_fitted"] - time_seen < 5.6 + 7
    basis = trajectory(result, "Rt", column="basis")
    assert basis.drop_duplicates().to_dict() == {0: "data", np.ceil(time_seen) + 1: "partial", 54: "forecast"}
    assert "partial" not in set(trajectory(result, "case", column="basis"))


def test_the_page_and_the_terminal_open_with_the_same_account(folder, result, capsys):
    now = situation(result)
    assert len(now.weeks.rows) == 4
    print_summary(result, folder, quiet=False)
    first_screen = (folder / "report.html").read_text(encoding="utf-8").partition("<h2")[0]
    for text in (capsys.readouterr().out, first_screen):
        assert now.direction in text
        assert all(fact.label in text and fact.value in text for fact in now.facts)
        assert "mean 4.7 days, sd 2.9 days. This is the serial interval of COVID-19" in text
        assert "cases_completeness" not in text
    assert first_screen.count("<figure") == 3
    assert "leaves out infections that the data never count" in first_screen


def test_an_irregular_series_adds_no_row_to_the_table_of_weeks(result):
    stray = result.weekly[result.weekly.horizon == 2].assign(series="wastewater", time=lambda rows: rows.time - 2)
    series = {"wastewater": result.record["series"]["cases"] | {"of": "concentration"}} | result.record["series"]
    both = replace(result, weekly=pd.concat([stray, result.weekly]), record=result.record | {"series": series})
    assert situation(both).weeks == situation(result).weeks


def test_the_priors_can_be_checked_without_a_fit(folder):
    assert main(["check", str(folder.parent / "run.toml"), "--out", str(folder.parent / "check")]) == 0
    assert set(calib.load(folder.parent / "check").trajectories.basis) == {"simulation"}


def test_a_new_forecast_keeps_the_nowcast_and_needs_no_data_file(folder, result):
    (folder.parent / "data.csv").unlink()
    longer = result.project(days=35)
    assert longer.nowcast.reported.tolist() == result.nowcast.reported.tolist()
    assert longer.nowcast["mean"].to_numpy() == pytest.approx(result.nowcast["mean"], rel=0.05)


def test_with_fixed_values_it_follows_theory(tmp_path):
    """Growth is steady from the start, every series has it, and the population's final size is the textbook one."""
    dates = pd.date_range("2024-01-01", periods=3)
    data = pd.DataFrame({"date": dates, "cases": 10, "admissions": 1, "deaths": 1, "wastewater": 5.0})
    text = """
        model = "renewal"
        disease = "sars"
        data.file = "data.csv"
        observe.cases = { kind = "new", noise = "poisson", weekday = false }
        observe.admissions = { kind = "new", noise = "poisson", weekday = false }
        observe.deaths = { kind = "new", noise = "poisson", weekday = false }
        observe.wastewater = { sigma = 1 }
        forecast.days = 600
        [parameters]
        N = 1e8
        R = 1.5
        first_cases = 10
        ascertainment = 0.2
        admission_ratio = 0.1
        death_ratio = 0.01
        wastewater_ratio = 3
    """
    result = run(write(tmp_path, text, data=data))
    growth = trajectory(result, "growth_rate")[0]
    for name in ("infection", "case", "admission", "death", "concentration"):
        detrended = np.log(trajectory(result, name)[:60]) - growth * np.arange(60)
        # The days before the start are filled in from the delays' means alone, which is right to a few percent.
        assert np.ptp(detrended) < 0.03
        assert np.diff(detrended)[-1] == pytest.approx(0, abs=growth / 200)
    assert trajectory(result, "case")[0] == pytest.approx(10, rel=0.02)
    attack_rate = trajectory(result, "past").iloc[-1] / 1e8
    assert 1 - attack_rate == pytest.approx(np.exp(-1.5 * attack_rate), rel=1e-3)
    assert trajectory(result, "death").sum() == pytest.approx(1e8 * attack_rate * 0.2 * 0.01, rel=1e-3)


@pytest.mark.slow
def test_rt_of_simulated_outbreaks_is_covered_and_beats_epiestim():
    scores = rt_skill.measure(range(1, 21), []).drop(columns=["seed", "shape"]).groupby("method").mean()
    print(scores.round(3).to_string())
    assert scores.loc["renewal", "In the 95% band"] >= 0.9
    assert scores.loc["renewal", "Passed"] >= 0.95
    assert scores.WIS.idxmin() == "renewal"


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED / "outside").exists(), reason="the published problems are not here")
@pytest.mark.parametrize(("column", "incubation", "days"), [("infections", "pmf = [1]", 1), ("onsets", "mean = 4, sd = 4", 2)])  # fmt: skip
def test_rt_of_an_seir_epidemic_is_on_time(tmp_path, column, incubation, days):
    data = pd.read_csv(SHARED / "outside" / "gostic" / "data.csv", parse_dates=["date"])
    text = f"""
        model = "renewal"
        data.file = "data.csv"
        observe.cases = {{ column = "{column}", kind = "new" }}
        delays.generation_time = {{ mean = 8, sd = 5.657 }}
        delays.incubation = {{ {incubation} }}
    """
    result = run(write(tmp_path, text, data=data))
    period = slice("2020-01-20", "2020-05-15")
    estimate = result.trajectories.query("variable == 'Rt'").set_index("date")["q0.5"][period]
    truth = data.set_index("date").true_Rt[period]
    late = ((estimate < 1).idxmax() - (truth < 1).idxmax()).days
    print(f"From {column}: mean absolute error {abs(estimate - truth).mean():.3f}, crosses 1 {late} days late")
    assert result.verdict["sampling"] == "pass"
    assert abs(estimate - truth).mean() <= 0.04
    assert abs(late) <= days


@pytest.mark.slow
def test_nowcasts_of_simulated_triangles_are_calibrated(tmp_path):
    """The triangles come from a forward delay, which is not how the model describes them."""
    ranks = []
    for seed in range(30):
        cases = line_list(seed, days=54, level=[20, 100, 500][seed % 3], growth=0.01 * (seed % 7 - 3))
        result = run(write(tmp_path, RUN, data=increments(known(cases))))
        totals = result.posterior["nowcast"]["cases"][0, :, -7:].sum(axis=1).to_numpy()
        truth = (cases.onset > result.nowcast.date.iloc[-8]).sum()
        ranks.append(np.mean(totals < truth) + np.mean(totals == truth) / 2)
    inside = np.mean(np.abs(np.array(ranks) - 0.5) < 0.475)
    print(f"The 95% interval of the last week holds {inside:.0%}. The mean rank is {np.mean(ranks):.2f}")
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert inside >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["", 'pool.R_step = "partial"'], ids=["separate", "pooled"])
def test_each_place_is_nowcast_with_its_own_delay(tmp_path, pool):
    places = {"Quick": line_list(2, days=54, mean_delay=2), "Slow": line_list(3, days=47, mean_delay=7, growth=-0.02)}
    places["Slow"] += pd.Timedelta(days=7)
    data = pd.concat(increments(known(cases)).assign(place=name) for name, cases in places.items())
    text = RUN.replace("file =", 'by = "place", file =') + pool
    assert main(["run", str(write(tmp_path, text, data=data)), "--out", str(tmp_path / "out")]) == 0
    weeks = {path.parent.name: pd.read_csv(path).iloc[-1] for path in (tmp_path / "out").glob("*/*/nowcast_totals.csv")}
    for name, cases in places.items():
        week = weeks[name.lower()]
        assert week.reported < week["q0.01"] < cases.groupby("onset").size()[-7:].sum() < week["q0.99"]
