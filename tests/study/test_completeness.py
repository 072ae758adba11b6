"""Test the completeness of late counts, and delays from pairs of dates, against what they were simulated with."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from calib.cli.main import main
from calib.study.delay_estimate import estimate_delay
from tests.support import study, write
from tests.triangles import increments, known, line_list, releases

RUN = 'model = "tracker"\n[observe.cases]\ncolumn = "n"\nkind = "new"\n[data]\nfile = "data.csv"\ntime = "onset"\n'


def completeness(tmp_path, table, key):
    """Return the log completeness of each count, newest first, and its standard deviation."""
    (series,) = study(write(tmp_path, RUN + key, data=table)).observed
    estimate = series.late_reports.completeness.at(series.last[series.observations.in_file][::-1])
    return estimate.log_share, np.sqrt((estimate.loadings**2).sum(axis=1) + estimate.own_variance)


@pytest.mark.parametrize("growth", [0.06, -0.04])
def test_it_is_the_share_that_was_simulated_whether_the_outbreak_grows_or_not(tmp_path, growth):
    cases = line_list(2, days=68, level=1500, growth=growth)
    true_share = (cases.report <= cases.onset.max()).groupby(cases.onset).mean()[::-1].to_numpy()
    log_share, sd = completeness(tmp_path, increments(known(cases)), 'report_time = "report"')
    assert np.exp(log_share) == pytest.approx(true_share, abs=0.04)
    assert sd[4] < 0.08


def test_weekly_releases_of_daily_counts_are_enough(tmp_path):
    cases = line_list(3, days=68, level=1500)
    table = releases(known(cases))
    table = table[table.as_of.dt.day_of_week == table.as_of.max().day_of_week]
    true_share = (cases.report <= cases.onset.max()).groupby(cases.onset).mean()[::-1].to_numpy()
    log_share, sd = completeness(tmp_path, table, 'version = "as_of"')
    binomial_variance = (1 - true_share) / (true_share * cases.groupby("onset").size()[::-1].to_numpy())
    assert (np.abs(log_share - np.log(true_share)) <= 0.005 + 3.5 * np.sqrt(sd**2 + binomial_variance)).all()
    assert sd[7] < 0.05


def test_counts_that_are_later_revised_down_are_more_than_complete(tmp_path):
    days = pd.date_range("2024-01-01", periods=60)
    removed = np.random.default_rng(1).binomial(500, 0.2, 60)
    first = pd.DataFrame({"onset": days, "report": days, "n": 500})
    later = pd.DataFrame({"onset": days, "report": days + pd.Timedelta(days=1), "n": -removed})[:-1]
    log_share, _ = completeness(tmp_path, pd.concat([first, later]), 'report_time = "report"')
    assert np.exp(log_share[:3]) == pytest.approx([1.25, 1, 1], abs=0.04)


def test_counts_that_never_change_are_complete_and_one_release_says_so(tmp_path):
    cases = line_list(4, days=40)
    table = releases(cases.assign(report=cases.onset))
    log_share, sd = completeness(tmp_path, table, 'version = "as_of"')
    assert np.abs(log_share).max() + sd.max() < 0.01
    single = study(write(tmp_path, RUN + 'version = "as_of"', data=table[table.as_of == table.as_of.max()]))
    assert "taken as final" in " ".join(single.notes)


@pytest.mark.parametrize(("family", "distribution"), [("gamma", stats.gamma(4, scale=2.5)), ("lognormal", stats.lognorm(0.5, scale=9))])  # fmt: skip
def test_intervals_of_a_delay_cover_the_truth_in_a_growing_outbreak(family, distribution):
    rng = np.random.default_rng(5)
    scores = []
    for _ in range(6):
        begins = 60 - rng.exponential(10, 800)
        ends = begins + distribution.rvs(800, random_state=rng)
        first_days, last_days = (np.floor(times[ends < 60]).astype(int) for times in (begins, ends))
        estimate = estimate_delay(last_days - first_days, 59 - first_days, family)
        assert (last_days - first_days).mean() < 0.9 * distribution.mean()
        for (low, median, high), truth in ((estimate.mean, distribution.mean()), (estimate.sd, distribution.std())):
            scores.append(np.log(median / truth) / (np.log(high / low) / 3.92))
    assert np.abs(scores).max() < 3.5
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.8


def test_the_command_prints_an_entry_that_a_run_accepts(tmp_path, capsys):
    cases = known(line_list(6, days=40, growth=0.08))
    cases.to_csv(tmp_path / "list.csv", index=False)
    assert main(["delay", str(tmp_path / "list.csv"), "--from", "onset", "--to", "report", "--name", "incubation"]) == 0
    entry = capsys.readouterr().out
    text = RUN.replace('"tracker"', '"renewal"\ndisease = "flu"') + f'report_time = "report"\n{entry}'
    assert "incubation_mean" in study(write(tmp_path, text, data=increments(cases))).system.unknowns

    assert main(["delay", str(tmp_path / "list.csv"), "--from", "report", "--to", "onset"]) == 2
    assert "Swap the two" in capsys.readouterr().err
