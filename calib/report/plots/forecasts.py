"""Plot each observed series against its predictive distribution, and plot its residuals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calib.checks.findings import HIGH_PARETO_K
from calib.model.baseline import BASELINE
from calib.report import formatting
from calib.report.observations import CENSORED, SO_FAR, bounds_text, observations_of, unfinished_nowcast, uses
from calib.report.plots.axes import COLOURS, RED, SHORT_HEIGHT, LineStyle, new_axes, x_positions
from calib.report.plots.layers import draw_band, finish
from calib.report.plots.observations import draw_observations, values_in_view
from calib.report.plots.saving import Plot
from calib.results.result import Result

_NORMAL_95 = 1.96
_MIN_RESIDUAL_LIMIT = 3.0
_TIME_DECIMALS = 6


class _View(NamedTuple):
    """One way to show a series."""

    rows: pd.DataFrame
    observations: pd.DataFrame
    label: str
    is_total: bool = False
    """Whether it shows a cumulative count, not incidence or prevalence."""
    nowcast: pd.DataFrame | None = None


def forecast_plots(result: Result) -> Iterator[Plot]:
    """Yield a plot of each series. A cumulative series is shown as incidence and, after a fit, also as a total."""
    for name in result.record["series"]:
        for view in _views(result, name):
            yield _forecast_plot(result, name, view)


def _views(result: Result, name: str) -> list[_View]:
    series = result.record["series"][name]
    label = series["label"]
    rows = _baseline_rows(result.forecast, name)
    as_read = observations_of(result, name, increments=False, until=rows.time.max())
    if series["kind"] == "current":
        return [_View(rows, as_read, label)]

    is_cumulative = series["kind"] == "cumulative"
    incidence = _baseline_rows(result.increments, name) if is_cumulative else rows
    by_period = observations_of(result, name, increments=is_cumulative, until=rows.time.max())
    nowcast = unfinished_nowcast(result, name)
    view = _View(incidence, by_period, f"{label} per {_period_name(result, incidence)}")
    if len(nowcast):
        is_unfinished = (by_period.time >= nowcast.time.min()) & by_period.reason.isna()
        marked = by_period.assign(reason=by_period.reason.astype(object).mask(is_unfinished, SO_FAR))
        view = view._replace(observations=marked, nowcast=nowcast)
    views = [view]
    if is_cumulative and result.record["job"] != "check":
        views.append(_View(rows, as_read, f"{label}, cumulative", is_total=True))
    return views


def _baseline_rows(table: pd.DataFrame, series: str) -> pd.DataFrame:
    return table[(table.series == series) & (table.scenario == BASELINE)]


def _period_name(result: Result, rows: pd.DataFrame) -> str:
    """Name the interval between one row and the next."""
    gaps = set(np.diff(rows.time))
    if result.clock.start and gaps == {1}:
        return "day"
    if result.clock.start and gaps == {7}:
        return "week"
    return "reporting period"


def _forecast_plot(result: Result, name: str, view: _View) -> Plot:
    """Plot a view on both scales, so that the page can switch between them."""
    priors_only = result.record["job"] == "check"
    if priors_only:
        scale = "log"
    elif view.is_total:
        scale = "linear"
    else:
        scale = "auto"
    figure = _draw_view(result, view, scale)
    is_log = figure.axes[0].get_yscale() == "log"
    other_scale = _draw_view(result, view, "linear" if is_log else "log")

    distribution = "prior" if priors_only else "posterior"
    caption = (
        f"{formatting.capital(view.label)}: the observations, "
        f"and the {distribution} predictive distribution, which includes observation error."
    )
    if view.nowcast is not None:
        caption += " The nowcast is what each count will come to, once its late reports are in."
    if view.is_total:
        caption += " The forecast continues from the last total that was fitted."
    elif result.record["series"][name]["autocorrelated"] and not priors_only:
        caption += " Within the fitted period, each band is conditional on the previous observation."
    return Plot(
        name=f"total-{name}" if view.is_total else f"forecast-{name}",
        section="forecast",
        caption=caption,
        figure=figure,
        alt=f"{caption} {describe_median(result, view.rows)}",
        readout={"log": is_log, **_readout(result, view, figure, other_scale)},
        other_scale=other_scale,
    )


def _draw_view(result: Result, view: _View, scale: str) -> Figure:
    figure, axes = new_axes(result.record["title"], view.label)
    draw_observations(axes, view.observations, result.clock)
    draw_band(axes, view.rows, result.clock, LineStyle(COLOURS[0]), "median", alone=True)
    if view.nowcast is not None:
        draw_band(axes, view.nowcast, result.clock, LineStyle(COLOURS[1]), "nowcast", alone=False)
    finish(axes, result, [view.rows], values_in_view(view.observations), scale)
    return figure


def _readout(result: Result, view: _View, figure: Figure, other_scale: Figure) -> dict[str, Any]:
    """Return what the page's script needs to show a row's values on hover.

    That is each row's position across the axes (from 0 to 1), its text, and the box of the axes in each figure.
    """
    rows = view.rows
    observed = _describe_observations(view.observations)
    left, right = figure.axes[0].get_xlim()
    positions = (x_positions(rows.time, result.clock) - left) / (right - left)
    return {
        "places": positions.round(5).tolist(),
        "lines": [_describe_row(result, row, observed) for row in rows.to_dict("records")],
        "boxes": [_axes_box(figure), _axes_box(other_scale)],
    }


def _describe_observations(observations: pd.DataFrame) -> dict[float, str]:
    """Return each observation's use and its value or bounds, by its rounded time."""
    texts = {}
    for row, use in zip(observations.to_dict("records"), uses(observations), strict=True):
        if pd.isna(row["lower"]):
            text = f"{use} {row['observed']:,.10g}"
        else:
            text = f"{use} {bounds_text(row['lower'], row['upper'])} ({CENSORED})"
        texts[round(row["time"], _TIME_DECIMALS)] = text
    return texts


def _describe_row(result: Result, row: dict[Any, Any], observed: dict[float, str]) -> str:
    median, low, high = (formatting.number(row[column]) for column in ("q0.5", "q0.025", "q0.975"))
    text = f"median {median}, 95% band {low} to {high}"
    if observation := observed.get(round(row["time"], _TIME_DECIMALS)):
        text = f"{observation}; {text}"
    return f"{result.clock.label(row['time'])}: {text}"


def _axes_box(figure: Figure) -> list[float]:
    """Return the left, bottom, width and height of a figure's axes, as proportions of the figure."""
    return [round(float(length), 4) for length in figure.axes[0].get_position().bounds]


def describe_median(result: Result, rows: pd.DataFrame) -> str:
    """Describe the median's start, end and peak in a sentence, for a reader who cannot see the plot."""
    finite = rows[np.isfinite(rows["q0.5"])]
    if not len(finite):
        return ""

    def value_and_time(row: Any) -> str:
        return f"{formatting.number(row['q0.5'])} on {result.clock.label(row.time)}"

    first = value_and_time(finite.iloc[0])
    last = value_and_time(finite.iloc[-1])
    peak = value_and_time(finite.loc[finite["q0.5"].idxmax()])
    if peak in (first, last):
        return f"The median goes from {first} to {last}."
    return f"The median goes from {first} to {last}, and peaks at {peak}."


def residual_plots(result: Result) -> Iterator[Plot]:
    """Yield a plot of each fitted series' residuals, with a ring around each influential observation."""
    if result.record["job"] == "check":
        return
    fitted = result.reports[result.reports.use == "fitted"]
    for name, rows in fitted.groupby("series", sort=False):
        title = f"Residuals of {result.record['series'][name]['label']}"
        figure, axes = new_axes(title, "normal score of each observation among its replicates", SHORT_HEIGHT)
        axes.axhspan(-_NORMAL_95, _NORMAL_95, color=COLOURS[0], alpha=0.12, linewidth=0, label="95% should lie here")
        exact = rows[rows.lower.isna()]
        axes.plot(x_positions(exact.time, result.clock), exact.residual, "o", color="black", markersize=3)
        censored = rows[rows.lower.notna()]
        if len(censored):
            x = x_positions(censored.time, result.clock)
            axes.plot(x, censored.residual, "|", color="black", markersize=7, label=CENSORED)
        influential = rows[rows.pareto_k > HIGH_PARETO_K]
        if len(influential):
            x = x_positions(influential.time, result.clock)
            axes.plot(
                x, influential.residual, "o", markersize=9, markerfacecolor="none", color=RED, label="influential"
            )

        # `finish` takes the limits from a table of quantiles. This one makes them symmetric around 0.
        limit = max(_MIN_RESIDUAL_LIMIT, rows.residual.abs().max())
        limits = pd.DataFrame({"time": rows.time, "q0.025": -limit, "q0.5": limit, "q0.975": limit})
        finish(axes, result, [limits], rows.residual, "linear")
        caption = f"{title}. They should scatter around 0, with no long stretch on one side."
        yield Plot(f"residuals-{name}", "fit", caption, figure)
