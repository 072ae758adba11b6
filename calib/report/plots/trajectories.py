"""Plot latent quantities over time in one or more scenarios: as lines, or for a large array as small multiples."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.model.baseline import BASELINE
from calib.report import arrays
from calib.report.plots.axes import COLOURS, DASHES, SHORT_HEIGHT, LineStyle, line_style, new_axes
from calib.report.plots.forecasts import describe_median
from calib.report.plots.layers import draw_band, finish, mark_partial
from calib.report.plots.multiples import MAX_PANELS, MAX_SCENARIOS, small_multiples
from calib.report.plots.observations import draw_observations, values_in_view
from calib.report.plots.saving import Plot
from calib.results.record import RunRecord
from calib.results.result import Result

INFECTIONS = "infection"
"""The flow that is plotted beside Rt on the first screen."""

_MAX_LINES = len(COLOURS) * len(DASHES)
_MAX_LINES_IN_ALT_TEXT = 4
_CONTRAST_LABELS = {"difference": "difference from the baseline", "ratio": "ratio to the baseline"}


@dataclass(frozen=True)
class PlotRequest:
    """What a plot of trajectories is to show, much like an entry of a run's `[figures]`."""

    name: str
    section: str
    title: str
    variables: list[str]
    scenarios: list[str]
    """A sweep's name stands for all of its scenarios."""
    label: str | None = None
    """The y-axis label. If it is "", it is made from the variable's description. None means no label."""
    measure: str = "value"
    """Or a contrast with the baseline: "difference" or "ratio"."""
    scale: str = "auto"
    first_time: float = -np.inf
    last_time: float = np.inf
    points: pd.DataFrame | None = None
    """Observations to draw with the lines."""
    compact: bool = False
    """A compact plot is shorter, and has a legend only if it shows several variables."""
    threshold: float | None = None
    """A value to mark with a horizontal line."""
    partial_after: float | None = None
    """The time after which the data so far show only some of what happened."""


def trajectory_plot(result: Result, request: PlotRequest) -> Iterator[Plot]:
    """Yield the requested plot, or nothing if the result has no rows for it."""
    table = _requested_rows(result, request)
    scenarios = [name for name in expand_sweeps(result.record, request.scenarios) if (table.scenario == name).any()]
    if not scenarios:
        return
    points = result.points[:0] if request.points is None else request.points
    points = points[points.time.between(request.first_time, request.last_time)]

    is_one_array = len(arrays.by_array(result.record, request.variables)) == 1
    if is_one_array and len(request.variables) > arrays.MAX_LISTED and not len(points):
        yield _as_small_multiples(result, request, table, scenarios)
    else:
        yield _as_lines(result, request, table, scenarios, points)


def expand_sweeps(record: RunRecord, names: list[str]) -> list[str]:
    """Return the scenarios with these names, and those of the sweeps with these names, each once."""
    scenarios = []
    for wanted in names:
        scenarios += [name for name, scenario in record["scenarios"].items() if wanted in (name, scenario["table"])]
    return list(dict.fromkeys(scenarios))


def describe_variable(record: RunRecord, variable: str) -> str:
    """Return a variable's description, with the labels of an array's element, or its name if it has none."""
    about = record["quantities"][variable]["about"]
    if not about:
        return variable
    is_element = arrays.array_of(record, variable) != variable
    return f"{about}, {arrays.label_of(variable)}" if is_element else about


def _requested_rows(result: Result, request: PlotRequest) -> pd.DataFrame:
    if request.measure == "value":
        table = result.trajectories
    else:
        table = result.contrasts[result.contrasts.measure == request.measure]
    return table[table.time.between(request.first_time, request.last_time) & table.variable.isin(request.variables)]


def _sole_scenario(scenarios: list[str]) -> str:
    """Return the scenario if there is only one and it is not the baseline, and otherwise ""."""
    return scenarios[0] if len(scenarios) == 1 and scenarios != [BASELINE] else ""


def _y_label(record: RunRecord, request: PlotRequest, scenarios: list[str]) -> str:
    label = request.label
    if not label:
        parts = []
        if label is not None and len(request.variables) == 1:
            parts.append(describe_variable(record, request.variables[0]))
        if request.measure in _CONTRAST_LABELS:
            parts.append(_CONTRAST_LABELS[request.measure])
        label = ": ".join(parts)

    # A plot may be shared without its caption, and a sole scenario has no legend to name it.
    scenario = _sole_scenario(scenarios)
    if not scenario:
        return label
    return f"{label}, scenario {scenario}" if label else f"scenario {scenario}"


def _as_small_multiples(result: Result, request: PlotRequest, table: pd.DataFrame, scenarios: list[str]) -> Plot:
    label = _y_label(result.record, request, scenarios)
    log = request.scale == "log"
    figure = small_multiples(result.clock, table, request.title, label, request.variables, scenarios, log=log)

    caption = request.title.rstrip(".")
    if label:
        caption += f" ({label})"
    caption += ", on a common scale: medians and any 95% bands."
    if len(request.variables) > MAX_PANELS:
        caption += f" The first {MAX_PANELS} of {len(request.variables)} are shown."
    if len(scenarios) > MAX_SCENARIOS:
        caption += f" The first {MAX_SCENARIOS} scenarios are shown."
    return Plot(request.name, request.section, caption, figure)


def _as_lines(
    result: Result, request: PlotRequest, table: pd.DataFrame, scenarios: list[str], points: pd.DataFrame
) -> Plot:
    variables = request.variables
    label = _y_label(result.record, request, scenarios)
    figure, axes = new_axes(request.title, label, SHORT_HEIGHT if request.compact else None)
    draw_observations(axes, points, result.clock)

    lines = list(itertools.product(scenarios, variables))
    has_colour_per_scenario = 1 < len(scenarios) <= len(COLOURS) and len(variables) <= len(DASHES)
    drawn_rows = []
    descriptions = []
    for index, (scenario, variable) in enumerate(lines[:_MAX_LINES]):
        rows = table[(table.scenario == scenario) & (table.variable == variable)]
        if has_colour_per_scenario:
            style = LineStyle(COLOURS[scenarios.index(scenario)], DASHES[variables.index(variable)])
        else:
            style = line_style(index)

        name_parts = []
        if len(variables) > 1:
            name_parts.append(describe_variable(result.record, variable))
        if len(scenarios) > 1:
            name_parts.append(scenario)
        line_name = ", ".join(name_parts) or "model"
        # Without the space, Matplotlib would hide a name that begins with "_".
        draw_band(axes, rows, result.clock, style, f" {line_name}", alone=len(lines) == 1)
        drawn_rows.append(rows)
        if index < _MAX_LINES_IN_ALT_TEXT:
            descriptions.append(f"{line_name}: {describe_median(result, rows)}")

    keep_in_view = values_in_view(points)
    if request.threshold is not None:
        axes.axhline(request.threshold, color="black", linewidth=0.8)
        keep_in_view = pd.Series([request.threshold])
    if request.partial_after is not None:
        mark_partial(axes, result, request.partial_after)
    finish(axes, result, drawn_rows, keep_in_view, request.scale, legend=not request.compact or len(variables) > 1)

    caption = _caption_of_lines(result.record, request, scenarios)
    return Plot(request.name, request.section, caption, figure, alt=" ".join([caption, *descriptions]))


def _caption_of_lines(record: RunRecord, request: PlotRequest, scenarios: list[str]) -> str:
    line_count = len(request.variables) * len(scenarios)
    caption = request.title.rstrip(".") + "."
    if any(quantity["estimated"] for quantity in record["quantities"].values()):
        bands = "Median, with 50% and 95% bands" if line_count == 1 else "Medians with 95% bands"
        caption += f" {bands}, without observation error."
    if request.partial_after is not None:
        caption += " By date of infection."
        if request.partial_after < (record["last_fitted"] or 0):
            caption += " In the hatched days, most of those infected are not in the data yet."
        ascertainment = record["quantities"].get("ascertainment")
        if INFECTIONS in request.variables and ascertainment and ascertainment["fixed"] == 1:
            caption += " The ascertainment is 1, so this leaves out infections that the data never count."
    scenario = _sole_scenario(scenarios)
    if scenario:
        caption += f" Scenario {scenario}."
    if line_count > _MAX_LINES:
        caption += f" The first {_MAX_LINES} lines are shown."
    return caption
