"""Nowcast each task of a hub's benchmark with the model `renewal`, and print the scores beside the hub's models'.

    python benchmarks/nowcast_skill.py FOLDER [--forecasts FILE] [--period NAME] [--set KEY=VALUE] [--workers N]

FOLDER has tasks.csv, truth_7day.csv, a triangle for each date in triangle_as_of/, and the peers' quantiles in
forecasts/, of which baseline.csv is the count so far. The targets are the 7-day totals that end 0 to 14 days before
each date. FILE gets our quantiles, with the columns of the peers' files. The exit status is 1 if over 5% of the fits
do not pass.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# So that it also runs as a script in a checkout where the package is not installed.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from calib.config.files import override
from calib.model.run import build_run
from calib.parallel.choose import open_executor
from calib.parallel.executor import Failure
from calib.study.study import build_study

OURS = "epicalib"
LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_DAYS_BACK = 14
_TARGET = ["forecast_date", "location", "target_end_date"]
_LEAST_PASSING = 0.95


class Task(NamedTuple):
    folder: Path
    date: str
    location: str
    settings: list[str]


def nowcast(task: Task) -> pd.DataFrame:
    """Return one task's quantiles, with the verdict on its sampling."""
    # Imported here, because only a worker needs JAX.
    from calib.workflows.run import run_study

    document = {
        "model": "renewal",
        "disease": "covid-19",
        "data": {
            "file": f"triangle_as_of/{task.date}.csv",
            "time": "reference_date",
            "report_time": "report_date",
            "where": {"location": task.location},
        },
        "observe": {"cases": {"column": "count", "kind": "new"}},
        "forecast": {"days": 7, "samples": 0},
    }
    override(document, task.settings)
    result = run_study(build_study(build_run(task.folder.absolute() / "nowcast.toml", document)))

    totals = result.nowcast_totals
    totals = totals.assign(
        horizon=(totals.date - pd.Timestamp(task.date)).dt.days, target_end_date=totals.date.astype(str)
    )
    totals = totals[totals.horizon.between(-_DAYS_BACK, 0)].rename(columns={f"q{level}": level for level in LEVELS})
    quantiles = totals.melt(["target_end_date", "horizon"], list(LEVELS), "quantile")
    return quantiles.assign(forecast_date=task.date, location=task.location, sampling=result.verdict["sampling"])


def scored(forecasts: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    """Return each target's weighted interval score, and whether its 50% and 95% intervals hold the truth."""
    quantiles = forecasts.pivot_table("value", _TARGET, "quantile")[list(LEVELS)]
    true_values = truth.reindex(quantiles.index.droplevel("forecast_date")).to_numpy()
    errors = true_values[:, None] - quantiles.to_numpy(float)
    levels = np.array(LEVELS)
    columns = {
        "wis": 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1),
        "in 50%": (errors[:, 2] >= 0) & (errors[:, 4] <= 0),
        "in 95%": (errors[:, 0] >= 0) & (errors[:, 6] <= 0),
    }
    return pd.DataFrame(columns, quantiles.index).dropna().reset_index()


def score_table(folder: Path, tasks: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """Score every model on the tasks, against each truth. Each is relative to the baseline on the same targets."""
    models = {path.stem: pd.read_csv(path) for path in sorted((folder / "forecasts").glob("*.csv"))} | {OURS: ours}
    truths = pd.read_csv(folder / "truth_7day.csv").set_index(["location", "target_end_date"])
    tables = []
    for truth in truths:
        baseline = scored(models["baseline"], truths[truth])[[*_TARGET, "wis"]].rename(columns={"wis": "baseline"})
        for name in models.keys() - {"baseline"}:
            scores = scored(models[name], truths[truth]).merge(baseline).merge(tasks)
            tables.append(scores.assign(truth=truth, model=name))
    scores = pd.concat(tables)
    scores["level"] = np.where(scores.location.str.contains("-"), "states", "national")
    groups = scores.groupby(["period", "level", "truth", "model"])
    means = groups[["wis", "baseline", "in 50%", "in 95%"]].mean().assign(n=groups.size())
    means["relative WIS"] = means.wis / means.baseline
    return means[["n", "relative WIS", "in 50%", "in 95%"]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--forecasts", type=Path, metavar="FILE")
    parser.add_argument("--period", help="use only the tasks of this period")
    parser.add_argument("--set", dest="settings", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()

    tasks = pd.read_csv(arguments.folder / "tasks.csv")
    if arguments.period:
        tasks = tasks[tasks.period == arguments.period]
    distinct = tasks[["forecast_date", "location"]].drop_duplicates()
    jobs = [Task(arguments.folder, date, location, arguments.settings) for date, location in distinct.to_numpy()]

    tables = []
    with open_executor(workers=arguments.workers) as executor:
        for index, outcome in executor.map(nowcast, jobs):
            if isinstance(outcome, Failure):
                print(f"{jobs[index].date} {jobs[index].location}: {outcome.message}", file=sys.stderr)
            else:
                tables.append(outcome)
    ours = pd.concat(tables).sort_values([*_TARGET, "quantile"])
    if arguments.forecasts:
        ours[[*_TARGET, "horizon", "quantile", "value"]].to_csv(arguments.forecasts, index=False)

    passed = sum(table.sampling.iloc[0] == "pass" for table in tables)
    print(score_table(arguments.folder, tasks, ours).round(3).to_string())
    print(f"\n{passed} of {len(jobs)} fits pass.")
    return int(passed < _LEAST_PASSING * len(jobs))


if __name__ == "__main__":
    sys.exit(main())
