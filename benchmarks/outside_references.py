"""Compare a fit of a published problem with what is known of that problem's posterior."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from calib.dynamics.solve import Solver
from calib.model.run import load_run
from calib.posterior.design import split_study
from calib.posterior.posterior import Posterior
from calib.results.result import Result
from calib.study.study import build_study
from calib.workflows.run import prior_draws

ByChain = Mapping[str, np.ndarray]
"""Each quantity's draws, by chain and draw."""

OUTER_QUANTILES = (0.025, 0.975)
POSTERIORDB_ESS = 10_000
"""A reference that states no effective sample size is posteriordb's, which has this many nearly independent draws."""
MIN_DRAWS_IN_MODE = 100
FAR_ENOUGH = 30.0
"""An unconstrained value that stands for a bound of its parameter."""

SIMULATED_TRUTH = {"two-strains": {"b1": 0.35, "b2": 0.55, "I0": 20, "coverage": 0.4, "rho": 0.3, "t_seed": 60.5}}
GLOBAL_OPTIMUM = {"london-measles": {"R0": 25.7, "amplitude": 0.118, "s0": 0.040, "rho": 0.62}}
SWISS_GAMMA_BETWEEN_MODES = 0.05
"""`gamma` is near 0.7 in the published mode of `swiss-seir`, and near 0.003 in the other."""


def against_reference(problem: Path, result: Result) -> str:
    """Say how far a result is from whichever reference its problem has."""
    draws = {str(name): values.values for name, values in result.posterior["posterior"].data_vars.items()}
    if (problem / "reference.csv").exists():
        return against_draws(draws, pd.read_csv(problem / "reference.csv", index_col="name"))
    if (problem / "published-mode.csv").exists():
        return against_published_mode(draws, pd.read_csv(problem / "published-mode.csv", index_col="name"))
    if (problem / "nominal.toml").exists():
        return against_nominal_values(problem, result)
    if problem.name in SIMULATED_TRUTH:
        return coverage(draws, SIMULATED_TRUTH[problem.name], "true values")
    if problem.name in GLOBAL_OPTIMUM:
        return coverage(draws, GLOBAL_OPTIMUM[problem.name], "values of the global optimum")
    if problem.name == "gostic":
        return coverage_of_rt(result, pd.read_csv(problem / "data.csv", parse_dates=["date"]))
    return "no reference"


def against_draws(draws: ByChain, reference: pd.DataFrame) -> str:
    """Give the largest error of a mean, and of an outer quantile if the reference has those."""
    reference = reference.rename(index=lambda name: own_name(name, draws))
    mean_errors = {name: abs(draws[name].mean() - row["mean"]) / row["sd"] for name, row in reference.iterrows()}
    text = f"means {largest(mean_errors, 'sd')}"
    if "q0.025" not in reference:
        return text

    quantile_errors = {}
    for name, row in reference.iterrows():
        for probability in OUTER_QUANTILES:
            expected = row[f"q{probability}"]
            error = quantile_error(draws[name], probability, expected, row.get("ess", POSTERIORDB_ESS))
            quantile_errors[f"{name} {probability:.1%}"] = error
    return f"{text}; quantiles {largest(quantile_errors, 'MCSE')}"


def own_name(name: str, draws: ByChain) -> str:
    """Return our name for a reference's parameter. One of an error distribution has its series' name in front."""
    if name in draws:
        return name
    (prefixed,) = (own for own in draws if own.endswith(f"_{name}"))
    return prefixed


def quantile_error(draws: np.ndarray, probability: float, expected: float, reference_ess: float) -> float:
    """Return the error of a quantile, in units of the combined Monte Carlo error of the draws and the reference.

    The reference's error is taken to be that of the draws, scaled to its own effective sample size.
    """
    ess = array_stats.ess(draws, method="quantile", prob=probability)
    mcse = array_stats.mcse(draws, method="quantile", prob=probability)
    combined_mcse = mcse * np.sqrt(1 + ess / reference_ess)
    return float(abs(np.quantile(draws, probability) - expected) / combined_mcse)


def against_published_mode(draws: ByChain, reference: pd.DataFrame) -> str:
    """Compare the draws that lie in the published mode of `swiss-seir`, joined into one chain."""
    is_in_mode = draws["gamma"] > SWISS_GAMMA_BETWEEN_MODES
    share = f"published mode has {is_in_mode.mean():.1%} of the draws"
    if is_in_mode.sum() < MIN_DRAWS_IN_MODE:
        return share
    in_mode = {name: draws[name][is_in_mode][None] for name in reference.index}
    return f"{share}; {against_draws(in_mode, reference)}"


def against_nominal_values(problem: Path, result: Result) -> str:
    """Set the best log likelihood among the draws beside that of the nominal values."""
    by_series = result.posterior["log_likelihood"].data_vars.values()
    best = np.nanmax(np.sum([series.values.sum(axis=-1) for series in by_series], axis=0))
    return f"best log likelihood {best:,.1f}, nominal {nominal_log_likelihood(problem):,.1f}"


def nominal_log_likelihood(problem: Path) -> float:
    """Return the log likelihood at the values in a problem's `nominal.toml`, from an accurate solver."""
    nominal = tomllib.loads((problem / "nominal.toml").read_text(encoding="utf-8"))["parameters"]
    study = build_study(load_run(str(problem / "run.toml")))
    posterior = Posterior(*split_study(study, prior_draws(study)))
    position = posterior.positions({name: np.array([value]) for name, value in nominal.items()})
    position = np.clip(position, -FAR_ENOUGH, FAR_ENOUGH)

    for solver in (Solver("adaptive", rtol=1e-9), Solver("stiff", rtol=1e-9)):
        total = sum(series.log_likelihood.sum() for series in posterior.with_solver(solver).pointwise(position))
        if np.isfinite(total):
            return float(total)
    return np.nan


def coverage(draws: ByChain, values: Mapping[str, float], called: str) -> str:
    """Count the values that lie in their 95% intervals, and name those that do not."""
    missed = []
    for name, value in values.items():
        low, high = np.quantile(draws[name], OUTER_QUANTILES)
        if not low <= value <= high:
            missed.append(name)
    text = f"95% intervals cover {len(values) - len(missed)} of {len(values)} {called}"
    return f"{text} (not {', '.join(missed)})" if missed else text


def coverage_of_rt(result: Result, data: pd.DataFrame) -> str:
    """Give the share of the fitted days on which the 95% interval of Rt covers the truth."""
    is_fitted_rt = (result.trajectories.variable == "Rt") & (result.trajectories.time <= result.record["last_fitted"])
    days = result.trajectories[is_fitted_rt].merge(data, on="date")
    is_covered = days.true_Rt.between(days["q0.025"], days["q0.975"])
    return f"95% intervals cover the true Rt on {is_covered.mean():.0%} of {len(days)} days"


def largest(errors: Mapping[str, float], unit: str) -> str:
    name = max(errors, key=errors.__getitem__)
    return f"{errors[name]:.2f} {unit} ({name})"
