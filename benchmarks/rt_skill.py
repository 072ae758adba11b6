"""Estimate Rt in simulated outbreaks with the model `renewal` and with EpiEstim, and score both against the truth.

    python benchmarks/rt_skill.py [--outbreaks 20] [--first-seed 1] [--set KEY=VALUE]

Both get the true generation time. EpiEstim (Debian's r-cran-epiestim) uses its default windows of a week. Each of its
estimates is moved back by the mean incubation period and half a window, as Gostic and others (2020) advise. The same
days are scored for both. The score is the weighted interval score (WIS) of the 50% and 95% intervals.
"""

import argparse
import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# So that it also runs as a script in a checkout where the package is not installed.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.outbreaks import DAYS, Outbreak, simulate
from calib.jit.compiler import configure_process
from calib.model.run import load_run
from calib.progress import Progress
from calib.study.study import build_study
from calib.workflows.run import run_study

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_FIRST_SCORED_DAY = 21
"""EpiEstim knows nothing of infections before the data, so it overestimates until a few generations have passed."""
_HALF_WINDOW = 3

_RUN = """
model = "renewal"
data = {{ file = "cases.csv" }}
observe.cases = {{ kind = "new" }}
delays.generation_time = {{ mean = {0.generation_time.mean}, sd = {0.generation_time.sd} }}
delays.incubation = {{ mean = {0.incubation.mean}, sd = {0.incubation.sd} }}
"""
_EPIESTIM = """
given <- as.numeric(commandArgs(TRUE))
config <- EpiEstim::make_config(list(mean_si = given[1], std_si = given[2]))
fit <- suppressMessages(EpiEstim::estimate_R(given[-(1:2)], method = "parametric_si", config = config))
columns <- c("t_end", "Quantile.0.025(R)", "Quantile.0.25(R)", "Median(R)", "Quantile.0.75(R)", "Quantile.0.975(R)")
write.csv(fit$R[, columns], row.names = FALSE)
"""


def with_renewal(outbreak: Outbreak, settings: list[str]) -> tuple[np.ndarray, str]:
    """Return the quantiles of Rt on each day, and the verdict on the sampling."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        dates = pd.date_range("2024-01-01", periods=DAYS)
        pd.DataFrame({"date": dates, "cases": outbreak.cases}).to_csv(folder / "cases.csv", index=False)
        (folder / "run.toml").write_text(_RUN.format(outbreak))
        result = run_study(build_study(load_run(str(folder / "run.toml"), settings)), Progress())
    rows = result.trajectories[result.trajectories.variable == "Rt"].set_index("date").loc[dates]
    return rows[[f"q{level}" for level in LEVELS]].to_numpy(), result.verdict["sampling"]


def with_epiestim(outbreak: Outbreak) -> np.ndarray:
    """Return the quantiles of Rt on each day. They are NaN where EpiEstim has none."""
    arguments = [str(value) for value in (*outbreak.generation_time, *outbreak.cases)]
    command = ["Rscript", "-e", _EPIESTIM, *arguments]
    table = pd.read_csv(io.StringIO(subprocess.run(command, capture_output=True, text=True, check=True).stdout))
    days = table.pop("t_end") - 1 - _HALF_WINDOW - round(outbreak.incubation.mean)
    return table.set_index(days).reindex(range(DAYS)).to_numpy()


def scores(quantiles: np.ndarray, outbreak: Outbreak) -> dict[str, float]:
    days = slice(_FIRST_SCORED_DAY, DAYS - _HALF_WINDOW - round(outbreak.incubation.mean))
    errors = outbreak.reproduction[days, None] - quantiles[days]
    return {
        "WIS": 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(),
        "Absolute error": np.abs(errors[:, 2]).mean(),
        "In the 50% band": ((errors[:, 1] >= 0) & (errors[:, 3] <= 0)).mean(),
        "In the 95% band": ((errors[:, 0] >= 0) & (errors[:, 4] <= 0)).mean(),
    }


def measure(seeds: range, settings: list[str]) -> pd.DataFrame:
    """Return a row of scores for each outbreak and method. EpiEstim is left out if R is not installed."""
    rows = []
    for seed in seeds:
        outbreak = simulate(seed)
        quantiles, verdict = with_renewal(outbreak, settings)
        labels = {"seed": seed, "shape": outbreak.shape}
        rows.append(labels | {"method": "renewal", "Passed": verdict == "pass"} | scores(quantiles, outbreak))
        if shutil.which("Rscript"):
            rows.append(labels | {"method": "EpiEstim"} | scores(with_epiestim(outbreak), outbreak))
    return pd.DataFrame(rows).astype({"Passed": float})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--outbreaks", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--set", dest="settings", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()

    configure_process()
    table = measure(range(arguments.first_seed, arguments.first_seed + arguments.outbreaks), arguments.settings)
    table = table.drop(columns="seed")
    print(table.groupby(["shape", "method"]).mean().round(3).to_string(), end="\n\n")
    print(table.drop(columns="shape").groupby("method").mean().round(3).to_string())


if __name__ == "__main__":
    main()
