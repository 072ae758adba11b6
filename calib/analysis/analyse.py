"""A study and its fit, if it has one, to tables, draws for ArviZ, and findings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from calib.analysis.effects import Effect
from calib.analysis.findings import Finding, worst_first
from calib.analysis.fit_checks import check_fit, check_held_out
from calib.analysis.forecast import forecast
from calib.analysis.inference_data import inference_data
from calib.analysis.model_checks import check_phases
from calib.analysis.projections import BAND_DRAWS, project
from calib.analysis.sampling_checks import check_sampling
from calib.analysis.simulate import summary_figures
from calib.analysis.tables import dates, stacked, summary_table
from calib.dynamics.solve import Solver
from calib.fitting.fit import Fit
from calib.likelihood.prior_draws import Draws
from calib.likelihood.replicate import replicate
from calib.progress import Progress
from calib.series.study import Study
from calib.spec.scenarios import BASELINE


@dataclass(frozen=True)
class Analysis:
    tables: dict[str, pd.DataFrame]
    posterior: xr.DataTree
    findings: list[Finding]
    effects: dict[str, list[Effect]]


def analyse(study: Study, prior: Draws, fit: Fit | None, progress: Progress) -> Analysis:
    """With no fit, the draws are the prior's: one of them, if every value is fixed."""
    settings = study.run.settings.sampler
    solver = fit.problem.design.solver if fit else Solver()
    draws = fit.problem.values(fit.positions) if fit else prior
    projections = project(study, draws, solver, progress)
    findings = [Finding("data", "note", note) for note in study.notes] + projections.findings
    prior_figures = summary_figures(study, prior, solver)
    pointwise, replicates = fit.problem.pointwise(fit.positions) if fit else [], []
    for index, observed in enumerate(study.observed):
        seed, fitted = [settings.seed, 3, index], observed.reports.fitted
        if fit:
            _, mean, days = pointwise[index]
            replicates.append(
                replicate(observed.observation, observed.reports.rows(fitted), draws, mean, days, mean, seed)
            )
        else:
            made = forecast(observed, projections.baseline, projections.baseline, BAND_DRAWS, seed)
            replicates.append(made.by_period[:, fitted])
        findings += check_fit(observed, replicates[-1])
    forecasts = projections.tables["forecast"]
    findings += check_held_out(forecasts[forecasts.scenario == BASELINE])
    if fit:
        findings += [*check_sampling(fit, settings), *check_phases(study, projections.baseline)]
    summary = summary_table(fit.figures, fit.convergence) if fit else summary_table(prior_figures, {})
    tables = {"summary": summary, **projections.tables, "points": _points(study)}
    posterior = inference_data(study, prior_figures, fit, pointwise, replicates)
    return Analysis(tables, posterior, worst_first(findings), projections.effects)


def _points(study: Study) -> pd.DataFrame:
    tables = []
    for figure, series in study.points.items():
        times = study.clock.time(series.times)
        rows = {"figure": figure, "time": times, "date": dates(times, study.clock), "observed": series.values}
        inside = (times >= study.times[0]) & (times <= study.times[-1]) & ~np.isnan(series.values)
        tables.append(pd.DataFrame({**rows, "held_out": series.held_out})[inside])
    return stacked(tables, ["figure", "time", "date", "observed", "held_out"])
