"""Format the report's tables of scenarios, prior sensitivity, observations, checks and the sampler's details."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from calib.checks.findings import HIGH_PRIOR_SHARE
from calib.checks.schema import CODES
from calib.model.baseline import BASELINE
from calib.report.estimates import (
    Estimate,
    is_internal,
    median_and_interval,
    prior_dominated,
    series_of_weekday_contrast,
)
from calib.report.formatting import or_blank
from calib.report.observations import CENSORED, INCOMPLETE, bounds_text
from calib.report.words import RESIDUAL_95
from calib.results.record import RunRecord, fit_diagnostics
from calib.results.result import Result

_MAX_LISTED_OBSERVATIONS = 1500
_REASONS = {"incomplete": INCOMPLETE, "logarithm": "has no logarithm"}
"""The words for why an observation was left out. Any other reason is shown as the key of its rule."""
_MAX_R_HAT = 1.01
_ROUNDS_CLEAR_OF_MAX_R_HAT = 1.011
"""From here on, four significant digits show that an R-hat is above the limit."""
_ENGINES = {"calib": "calib's NUTS", "numpyro": "NumPyro's NUTS"}


class ScenarioTable(NamedTuple):
    """The outputs under each scenario."""

    changed: list[str]
    """The outputs that differ from the baseline in at least one scenario."""
    estimates: dict[str, dict[str, Estimate]]
    """By scenario, and then by output."""


class ObservationTable(NamedTuple):
    """The observations of one series."""

    caption: str
    """Gives their period, and how many were fitted, held out or left out."""
    rows: list[list[str]]


class Check(NamedTuple):
    """One row of the table of checks."""

    name: str
    measured: str
    """What the check measured, or else what it tests."""
    outcome: str
    """The worst severity among its findings, or else "pass" or "not run"."""


def scenario_outputs(result: Result) -> ScenarioTable:
    """Return each scenario's estimate of every output, and which outputs the scenarios change."""
    estimates: dict[str, dict[str, Estimate]] = {}
    for row in result.scenarios.to_dict("records"):
        estimates.setdefault(row["scenario"], {})[row["name"]] = median_and_interval(result, row)

    changed = []
    for output, at_baseline in estimates.get(BASELINE, {}).items():
        if any(of_scenario.get(output) != at_baseline for of_scenario in estimates.values()):
            changed.append(output)
    return ScenarioTable(changed, estimates)


def sensitivities(result: Result) -> list[list[str]]:
    """Return the rows of the table that shows how much each quantity depends on the priors."""
    return [
        [
            row.name,
            or_blank(row.width_ratio, ".0%"),
            f"{row.prior_share:.0%}",
            _name_priors(result, row.priors.split()) if row.prior_share > HIGH_PRIOR_SHARE else "",
            f"{row.prior_sensitivity:.2f}",
            f"{row.likelihood_sensitivity:.2f}",
        ]
        for row in result.sensitivity.itertuples()
        if not is_internal(result, row.name)
    ]


def _name_priors(result: Result, parameters: list[str]) -> str:
    """List the parameters, with a series' day-of-the-week contrasts named together as one."""
    names = []
    for parameter in parameters:
        series = series_of_weekday_contrast(result, parameter)
        names.append(f"the day-of-the-week effects of {series}" if series else parameter)
    return ", ".join(dict.fromkeys(names))


def observations(result: Result, series: str) -> ObservationTable:
    """Return the table of a series' observations. A very long series is cut to its latest rows."""
    clock = result.clock
    table = result.reports[result.reports.series == series]

    records = table.to_dict("records")
    counts = ", ".join(f"{count:,} {use}" for use, count in Counter(map(_use, records)).items())
    caption = f"Observations from {clock.label(table.time.min())} to {clock.label(table.time.max())}: {counts}."
    if len(table) > _MAX_LISTED_OBSERVATIONS:
        caption += f" The last {_MAX_LISTED_OBSERVATIONS:,} are listed."

    rows = [
        [
            clock.label(row["time"]),
            _value_or_bounds(row, "reported"),
            _value_or_bounds(row, "value"),
            _use(row),
            or_blank(row["residual"], ".2f"),
            or_blank(row["pareto_k"], ".2f"),
        ]
        for row in records[-_MAX_LISTED_OBSERVATIONS:]
    ]
    return ObservationTable(caption, rows)


def _value_or_bounds(row: dict[Any, Any], column: str) -> str:
    if math.isnan(row["lower"]):
        return or_blank(row[column], ",.10g")
    return bounds_text(row["lower"], row["upper"])


def _use(row: dict[Any, Any]) -> str:
    """Say how an observation was used, with whether it is censored and why it was left out."""
    remarks = [] if math.isnan(row["lower"]) else [CENSORED]
    if isinstance(row["reason"], str):
        remarks.append(_REASONS.get(row["reason"], f"rule: {row['reason']}"))
    return f"{row['use']} ({', '.join(remarks)})" if remarks else row["use"]


def checks(result: Result) -> list[Check]:
    """Return a row for every check that applies to this result, including those that found nothing."""
    record = result.record
    priors_only = record["job"] == "check"
    has_data = bool((result.reports.use == "fitted").any())
    has = {"fit": result.verdict["sampling"] != "none", "data": has_data and not priors_only, "nothing": True}
    # The findings are sorted from the worst to the mildest, so in reverse the worst of each code is kept.
    worst = {finding["code"]: finding["severity"] for finding in reversed(result.findings)}
    measured = _measured(result)

    rows = []
    if priors_only and has_data:
        criterion = "At most a quarter of the observations may lie outside the priors' 99% band"
        rows.append(Check("The priors allow the data", criterion, worst.get("prior_conflict", "pass")))
    for code, entry in CODES.items():
        if not entry.title or not has[entry.needs]:
            continue
        if code == "solver_error" and not record["solver"]:
            continue
        text = measured.get(code, entry.criterion)
        if text is None:
            rows.append(Check(entry.title, "Too few draws", worst.get(code, "not run")))
        else:
            rows.append(Check(entry.title, text, worst.get(code, "pass")))
    return rows


def sampler_details(record: RunRecord) -> dict[str, str]:
    """Say what the sampler did, under a heading for each fact."""
    diagnostics = fit_diagnostics(record)
    reparameterisations = []
    if diagnostics["reparameterised"]:
        reparameterisations.append("Learned during warm-up")
    if diagnostics["coordinates"]:
        reparameterisations.append(f"[coordinates] for {', '.join(diagnostics['coordinates'])}")

    if diagnostics["discarded_draws"] is None:
        discarded = "Not recorded"
    elif diagnostics["discarded_draws"]:
        discarded = f"{diagnostics['discarded_draws']:,}, of which {diagnostics['discarded_divergences']:,} diverged"
    else:
        discarded = "None"

    kept = diagnostics["chains"] * diagnostics["draws"]
    target = f"a target acceptance rate of {diagnostics['target_accept']:.3g}"
    return {
        "Engine": _ENGINES.get(diagnostics["engine"], diagnostics["engine"]),
        "Reparameterisation": "; ".join(reparameterisations) or "None",
        "Draws kept": f"{kept:,}, of which {diagnostics['divergences']:,} diverged",
        "Draws discarded after warm-up": discarded,
        "Step size": f"{diagnostics['step_size']:.3g}, for {target}",
        "Gradients evaluated": f"{diagnostics['gradients']:,}",
    }


def _measured(result: Result) -> dict[str, str | None]:
    """Return what each check measured, by its code, or None for a check that had too few draws to run."""
    fitted = result.reports[result.reports.use == "fitted"]
    inside = int((fitted.residual.abs() < RESIDUAL_95).sum())
    measured: dict[str, str | None] = {"misfit": f"{inside} of {len(fitted)} observations lie in the 95% band"}
    if "population" in result.record["model"]:
        measured["impossible_state"] = "Every state must lie between 0 and the population size"
    if result.verdict["sampling"] == "none":
        return measured

    highest_k = fitted.pareto_k.max()
    measured["influential"] = None if math.isnan(highest_k) else f"Highest Pareto k {highest_k:.2f}"
    if len(result.sensitivity):
        measured["unidentified"] = (
            f"Quantities with over {HIGH_PRIOR_SHARE:.0%} of their variance from the priors: "
            f"{len(prior_dominated(result))}"
        )
    else:
        measured["unidentified"] = None
        measured["prior_conflict"] = None
    return measured | _measured_of_sampling(result.record)


def _measured_of_sampling(record: RunRecord) -> dict[str, str]:
    """Return what each of the sampler's checks measured, by its code."""
    diagnostics = fit_diagnostics(record)
    draws = f"{diagnostics['chains']} chains of {diagnostics['draws']:,} draws"

    # A value that just fails must not be rounded to the limit, which passes.
    ess = np.floor(min(diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"]))
    just_fails = _MAX_R_HAT < diagnostics["max_r_hat"] < _ROUNDS_CLEAR_OF_MAX_R_HAT
    r_hat = format(diagnostics["max_r_hat"], ".6g" if just_fails else ".4g")

    return {
        "r_hat": f"Highest R-hat {r_hat} in {draws}; up to {_MAX_R_HAT} passes",
        "ess": f"Smallest effective sample size {ess:,.0f}; at least 400 passes",
        "divergences": f"Divergent transitions: {diagnostics['divergences']}; up to 0.1% of all transitions passes",
        "multimodal": f"Modes of comparable mass found: {diagnostics['modes']}",
        "solver_error": (
            f"{record['solver']}: its error shifts the estimates by up to {diagnostics['solver_shift']:.2g} "
            "posterior standard deviations"
        ),
        "bfmi": f"BFMI {float(diagnostics['bfmi']):.2f}; under 0.3 means that the tails are explored slowly",
    }
