"""A result's figures."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calib.report.drawing import COLOURS, DASHES, STYLE, draw_band, draw_points, finish, new_axes, wrapped
from calib.results.result import Result
from calib.spec.scenarios import BASELINE

_MOST_TRACES, _TRACE_POINTS = 36, 500
_MOST_LINES = len(COLOURS) * len(DASHES)


class Drawn(NamedTuple):
    name: str
    """Safe as a file name."""
    section: str
    caption: str
    png: bytes
    svg: bytes


Made = tuple[str, str, str, Figure]


def draw_all(result: Result) -> list[Drawn]:
    drawn: list[Drawn] = []
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # The SVG that the page shows uses the reader's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for wanted, section, caption, figure in (*_forecasts(result), *_requested(result), *_traces(result)):
            if result.verdict["sampling"] == "fail":
                style: dict[str, Any] = {
                    "ha": "center",
                    "va": "center",
                    "rotation": 20,
                    "weight": "bold",
                    "alpha": 0.35,
                }
                figure.text(0.5, 0.5, "FAILED FIT: DO NOT USE", color="#c00000", fontsize=28, **style)
            png = _saved(figure, format="png", dpi=130)
            figure.set_layout_engine("none")
            svg = _saved(figure, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
            drawn.append(Drawn(_file_name(wanted, [one.name for one in drawn]), section, caption, png, svg))
    return drawn


def _saved(figure: Figure, **options: Any) -> bytes:
    figure.savefig(stream := io.BytesIO(), **options)
    return stream.getvalue()


def _file_name(wanted: str, taken: list[str]) -> str:
    stem = re.sub(r"[^a-z0-9_]+", "-", wanted.lower()).strip("-")[:60]
    return next(name for name in (stem, *(f"{stem}-{i + 2}" for i in range(len(taken)))) if name not in taken)


def _forecasts(result: Result) -> Iterator[Made]:
    for name, series in result.record["series"].items():
        label, kind = series["label"], series["kind"]
        views = [("forecast", result.forecast, label, "auto")]
        if kind != "current":
            table = result.increments if kind == "cumulative" else result.forecast
            gaps = np.unique(np.diff(table[(table.series == name) & (table.scenario == BASELINE)].time))
            per = {(1,): "day", (7,): "week"}.get(tuple(gaps), "report") if result.clock.start else "report"
            views = [("forecast", table, f"{label} per {per}", "auto")]
        if kind == "cumulative":
            views.append(("total", result.forecast, f"{label} in all", "linear"))
        for view, table, what, scale in views:
            rows = table[(table.series == name) & (table.scenario == BASELINE)]
            figure, axes = new_axes(result.record["title"], what)
            draw_points(axes, rows, result.clock)
            draw_band(axes, rows, result.clock, COLOURS[0], "median", alone=True)
            finish(axes, result, [rows], rows.observed, scale)
            caption = f"{what[:1].upper()}{what[1:]}: as reported, and as the model would report them, noise included."
            if view == "total":
                caption += " The forecast goes on from the last total that was fitted."
            elif series["autocorrelated"]:
                caption += " Within the fitted period, each band is given the report before it."
            yield f"{view}-{name}", "forecast", caption, figure


def _requested(result: Result) -> Iterator[Made]:
    """The run's `[figures]`."""
    record = result.record
    for name, wanted in record["figures"].items():
        measure, shown = wanted["measure"], wanted["show"]
        table = result.trajectories if measure == "value" else result.contrasts[result.contrasts.measure == measure]
        first, last = (
            default if wanted[key] is None else wanted[key] for key, default in (("from", -np.inf), ("until", np.inf))
        )
        table = table[table.time.between(first, last) & table.variable.isin(shown)]
        scenarios = [
            key for one in wanted["scenarios"] for key, its in record["scenarios"].items() if one in (key, its["table"])
        ]
        scenarios = [key for key in dict.fromkeys(scenarios) if (table.scenario == key).any()]
        about = {variable: record["quantities"][variable]["about"] or variable for variable in shown}
        if not scenarios:
            continue
        label = about[shown[0]] if len(shown) == 1 else ""
        label = wanted["label"] or (label if measure == "value" else f"{label}: {measure} to the baseline".lstrip(": "))
        title = wanted["title"] or name.replace("_", " ")
        figure, axes = new_axes(title, label)
        points = result.points[(result.points.figure == name) & result.points.time.between(first, last)]
        draw_points(axes, points, result.clock)
        lines: list[pd.DataFrame] = []
        for scenario, variable in [(one, other) for one in scenarios for other in shown][:_MOST_LINES]:
            rows = table[(table.scenario == scenario) & (table.variable == variable)]
            parts = [about[variable]] * (len(shown) > 1) + [scenario] * (scenarios != [BASELINE])
            colour, dash = divmod(len(lines), len(shown)) if len(scenarios) > 1 else (len(lines), 0)
            dash = (dash + colour // len(COLOURS)) % len(DASHES)
            key = " " + (", ".join(parts) or "model")  # Matplotlib hides a label that begins with "_".
            alone = len(shown) == len(scenarios) == 1
            draw_band(axes, rows, result.clock, COLOURS[colour % len(COLOURS)], key, dash=DASHES[dash], alone=alone)
            lines.append(rows)
        finish(axes, result, lines, points.observed, wanted["scale"])
        uncertain = any(quantity["estimated"] for quantity in record["quantities"].values())
        caption = title.rstrip(".") + "." + " Medians with 95% bands, without reporting noise." * uncertain
        yield f"figure-{name}", "requested", caption, figure


def _traces(result: Result) -> Iterator[Made]:
    if "posterior" not in result.posterior:
        return
    posterior, diverging = result.posterior["posterior"], result.posterior["sample_stats"].dataset.diverging.values
    estimated = [name for name, quantity in result.record["quantities"].items() if quantity["estimated"]]
    worst = result.summary.set_index("name").r_hat[estimated].nlargest(_MOST_TRACES).index
    shown = [name for name in estimated if name in worst]
    columns = min(3, len(shown))
    rows = math.ceil(len(shown) / columns)
    # Laid out by hand: with this many axes, the layout engine would take most of the report's time.
    figure = Figure(figsize=(7.2, height := 1.35 * rows + 0.5))
    margins = {
        "left": 0.085,
        "right": 0.975,
        "bottom": 0.5 / height,
        "top": 1 - 0.3 / height,
        "hspace": 0.55,
        "wspace": 0.36,
    }
    draws = np.arange(0, diverging.shape[1], max(1, diverging.shape[1] // _TRACE_POINTS))
    for index, name in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        for chain, values in enumerate(posterior.dataset[name].values):
            axes.plot(
                draws, values[draws], color=COLOURS[chain % len(COLOURS)], linewidth=0.4, alpha=0.7, rasterized=True
            )
        at = np.nonzero(diverging)[1]
        axes.plot(at, np.zeros(len(at)), "|", color="#c00000", transform=axes.get_xaxis_transform(), rasterized=True)
        axes.set_title(wrapped(name, 28), fontsize=9, pad=3)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=8)
        axes.grid(False)
    figure.subplots_adjust(**margins)
    figure.supxlabel("draw", fontsize=9)
    caption = "Each chain's draws, in its own colour. They should overlap, with no drift. Red ticks mark divergences."
    yield (
        "trace",
        "sampler",
        caption + " Those with the highest R-hat are shown." * (len(shown) < len(estimated)),
        figure,
    )
