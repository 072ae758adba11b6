"""Forecast again from a finished result's draws, with other scenarios or another horizon. Nothing is refitted."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from calib.checks.data_notes import data_notes
from calib.checks.findings import Finding, verdict, worst_first
from calib.dynamics.solve import Solver
from calib.expressions.evaluate import define
from calib.forecast.tables import summary_table
from calib.model.priors import Prior
from calib.model.system import Draws
from calib.model.walks import steps_name
from calib.posterior.quantities import summary_quantities
from calib.progress import Progress
from calib.results.inference_data import by_draw, predictions
from calib.results.modes import modes_record, modes_table
from calib.results.record import RunRecord, as_json
from calib.results.result import TABLES, Result
from calib.sampling.diagnostics import convergence
from calib.study.stored import as_dataset
from calib.study.study import Study
from calib.workflows.analyse import forecast_and_check, points_table
from calib.workflows.record import finding_records, forecast_record
from calib.workflows.run import simulate_study


def project_again(result: Result, study: Study) -> Result:
    """Return a new result with the same draws, and with the forecasts that `study` asks for.

    `study` must differ from the result's own only in its scenarios and its forecast settings.
    """
    if "posterior" not in result.posterior:
        return simulate_study(study)

    groups = {name: group.to_dataset() for name, group in result.posterior.children.items()}
    draws = _stored_draws(study, groups["posterior"])
    solver = Solver("stiff") if result.record["solver_method"] == "stiff" else Solver()
    projection, forecast_tables, forecast_findings = forecast_and_check(study, draws, solver, Progress())

    # The outputs are computed again, because one such as a peak depends on the horizon.
    chains_by_draws = groups["sample_stats"].energy.shape
    quantities = summary_quantities(study, draws, solver)
    quantities = {name: values.reshape(chains_by_draws) for name, values in quantities.items()}
    diagnostics = {name: convergence(values, must_move=False) for name, values in quantities.items()}
    summary = summary_table(quantities, diagnostics)

    groups["posterior"] = groups["posterior"].assign(by_draw(quantities).data_vars)
    groups["prior"] = _updated_prior(study, groups["prior"], solver)
    groups["predictions"] = predictions(study, projection.paths)
    if projection.nowcasts:
        groups["nowcast"] = predictions(study, projection.nowcasts)
    groups["constant_data"] = as_dataset(study.readings)

    mode_of_draw = groups["sample_stats"]["mode"].values if "mode" in groups["sample_stats"] else None
    findings = _updated_findings(result, study, forecast_findings)
    record: RunRecord = {
        **result.record,
        **as_json(forecast_record(study, draws, projection.effects, forecast_findings)),
        "modes": as_json(modes_record(mode_of_draw, quantities)),
        "findings": finding_records(findings),
        "verdict": verdict(findings, sampled=True),
    }
    tables = {name: getattr(result, name) for name in TABLES}
    tables |= forecast_tables
    tables |= {"summary": summary, "modes": modes_table(mode_of_draw, quantities), "points": points_table(study)}
    return Result(**tables, posterior=xr.DataTree.from_dict(groups), record=record)


def _updated_prior(study: Study, prior: xr.Dataset, solver: Solver) -> xr.Dataset:
    """Return the stored prior draws, with their outputs computed again."""
    quantities = summary_quantities(study, _stored_draws(study, prior), solver)
    as_one_chain = {name: values[None] for name, values in quantities.items()}
    return prior.assign(by_draw(as_one_chain).data_vars)


def _updated_findings(result: Result, study: Study, forecast_findings: Iterable[Finding]) -> list[Finding]:
    """Return the result's findings, with those about its old forecast replaced by those about the new one."""
    about_old_forecast = result.record["projection_findings"]
    about_fit = [Finding(**finding) for finding in result.findings if finding not in about_old_forecast]
    # A new horizon or scenario can add notes on covariates, and the result may have some of them already.
    about_covariates = data_notes(study.covariate_notes)
    # Findings are compared whole, text included. That serves only to keep the same sentence from being said twice.
    without_repeats = dict.fromkeys([*about_fit, *about_covariates, *forecast_findings])
    return worst_first(without_repeats)


def _stored_draws(study: Study, group: xr.Dataset) -> Draws:
    """Rebuild the draws of every parameter and of each random walk's steps, with the chains joined end to end."""
    system = study.system
    count = group.sizes["chain"] * group.sizes["draw"]
    estimated = {name: group[name].values.ravel() for name in system.unknowns}
    formulas = tuple((name, value) for name, value in system.parameters if not isinstance(value, Prior))
    values = define(formulas, {**system.numbers, **estimated})

    draws = {name: np.broadcast_to(values[name], count) for name, _ in system.parameters}
    for walk in system.walks:
        name = steps_name(walk.name)
        draws[name] = group[name].values.reshape(count, -1)
    return draws
