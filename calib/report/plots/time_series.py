"""Choose a report's plots over time: forecasts, the run's own plots, latent quantities, scenarios and residuals."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calib.model.baseline import BASELINE
from calib.report import arrays, formatting, words
from calib.report.plots.forecasts import forecast_plots, residual_plots
from calib.report.plots.saving import Plot
from calib.report.plots.trajectories import INFECTIONS, PlotRequest, describe_variable, trajectory_plot
from calib.report.situation import last_time_seen
from calib.results.result import Result

_MAX_STATE_PLOTS = 8
_MAX_SCHEDULE_PLOTS = 6
_MAX_SCENARIO_PLOTS = 6
_EPIDEMIC_THRESHOLD = 1


def over_time(result: Result) -> Iterator[Plot]:
    """Yield all of a result's plots that have time on the horizontal axis."""
    yield from forecast_plots(result)
    for request in (*_run_requests(result), *_latent_requests(result), *_scenario_requests(result)):
        yield from trajectory_plot(result, request)
    yield from residual_plots(result)


def _run_requests(result: Result) -> Iterator[PlotRequest]:
    """Request the plots in the run's `[figures]`."""
    for name, entry in result.record["figures"].items():
        yield PlotRequest(
            name=f"figure-{name}",
            section="requested" if entry["scenarios"] == [BASELINE] else "scenarios",
            title=entry["title"] or name.replace("_", " "),
            variables=entry["show"],
            scenarios=entry["scenarios"],
            label=entry["label"],
            measure=entry["measure"],
            scale=entry["scale"],
            first_time=-np.inf if entry["from"] is None else entry["from"],
            last_time=np.inf if entry["until"] is None else entry["until"],
            points=result.points[result.points.figure == name],
        )


def _latent_requests(result: Result) -> list[PlotRequest]:
    """Request plots of the states, the reproduction numbers, and the schedules that vary over time."""
    quantities = result.record["quantities"]
    baseline = result.trajectories[result.trajectories.scenario == BASELINE]
    medians = baseline.groupby("variable", sort=False)["q0.5"]
    varying = [str(name) for name, values in medians if values.nunique() > 1]
    schedules = [name for name in varying if quantities[name]["role"] == "schedule"]
    reproduction_numbers = words.reproduction_numbers(result)
    transmission = _compact_requests(result, "reproduction", reproduction_numbers, threshold=_EPIDEMIC_THRESHOLD)
    time_seen = last_time_seen(result)
    if time_seen is not None:
        infections = _compact_requests(result, "flow", [name for name in varying if name == INFECTIONS])
        transmission = [
            replace(request, section="situation", compact=False, partial_after=math.ceil(time_seen))
            for request in (*infections, *transmission)
        ]
    return [
        *_compact_requests(result, "state", _states(result))[:_MAX_STATE_PLOTS],
        *transmission,
        *_compact_requests(result, "schedule", schedules)[:_MAX_SCHEDULE_PLOTS],
    ]


def _compact_requests(
    result: Result, prefix: str, variables: list[str], threshold: float | None = None
) -> list[PlotRequest]:
    """Request a compact plot of each variable in the baseline. The elements of an array share one plot."""
    requests = []
    for name, elements in arrays.by_array(result.record, variables).items():
        about = result.record["quantities"][elements[0]]["about"]
        request = PlotRequest(
            name=f"{prefix}-{name}",
            section="states",
            title=f"{formatting.capital(about)} ({name})" if about else name,
            variables=elements,
            scenarios=[BASELINE],
            compact=True,
            threshold=threshold,
        )
        requests.append(request)
    return requests


def _scenario_requests(result: Result) -> Iterator[PlotRequest]:
    """Request a comparison with the baseline for each scenario or sweep that the run's own plots do not show."""
    record = result.record
    shown = {name for entry in record["figures"].values() for name in entry["scenarios"]}
    titles = {}  # By table of `[scenarios]`, which is one scenario or a sweep.
    for name, scenario in record["scenarios"].items():
        table = scenario["table"]
        if name not in shown and table not in shown and table != BASELINE:
            titles[table] = scenario["title"] or table

    variable = _main_variable(result)
    for table in list(titles)[:_MAX_SCENARIO_PLOTS]:
        yield PlotRequest(
            name=f"scenario-{table}",
            section="scenarios",
            title=titles[table],
            variables=[variable],
            scenarios=[BASELINE, table],
            label=describe_variable(record, variable),
        )


def _main_variable(result: Result) -> str:
    """Return the first latent quantity that a series measures, or else the first state."""
    record = result.record
    all_series = [*record["series"].values(), *record["model"].get("observe", {}).values()]
    measured = [series.get("of") for series in all_series]
    available = set(result.trajectories.variable)
    return next(name for name in (*measured, *_states(result)) if name in available)


def _states(result: Result) -> list[str]:
    return [name for name, quantity in result.record["quantities"].items() if quantity["role"] == "state"]
