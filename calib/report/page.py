"""Render the report: a single HTML page, with its figures, style and script embedded."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from importlib import resources

import jinja2

from calib.report import arrays, estimates, formatting, listings, modes, words
from calib.report.first_screen import first_screen
from calib.report.plots.mcmc import of_draws
from calib.report.plots.modes import of_modes
from calib.report.plots.saving import SavedPlot, mark_of, save, styled
from calib.report.plots.structure import diagram, equations
from calib.report.plots.time_series import over_time
from calib.report.scenarios import scenario_sentence
from calib.report.situation import generation_time_sentence, situation
from calib.results.folder import REPORT
from calib.results.result import Result

_MAX_SVG_TO_PNG_SIZE = 3
"""The page embeds a figure's SVG, which is sharper, unless it is this many times the size of the PNG."""
_LEAD_SECTIONS = ("forecast", "requested", "scenarios", "states")
"""The sections from which the figure on the first screen is taken, in order of preference."""


def render(result: Result) -> dict[str, bytes]:
    """Return the contents of the report and of its figures' files, by their paths in the results folder."""
    figures = _draw_figures(result)
    script = resources.files("calib.report").joinpath("templates/report.js").read_text(encoding="utf-8")
    # The page's content security policy allows only the script that has this hash.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = template("report.html").render(
        result=result,
        record=result.record,
        arrays=arrays,
        formatting=formatting,
        listings=listings,
        modes=modes,
        words=words,
        situation=situation(result),
        generation_time=generation_time_sentence(result),
        screen=first_screen(result.findings),
        scenario_sentence=scenario_sentence,
        figures=figures,
        lead_figure=_lead_figure(figures),
        summary_rows=estimates.summary_rows(result),
        prior_dominated=estimates.prior_dominated(result),
        equations=equations(result.record),
        script=script,
        script_hash=script_hash,
    )
    return {REPORT: page.encode(), **figure_files(figures)}


def template(name: str) -> jinja2.Template:
    """Load a template from `templates/`. It escapes every value, and raises an error for an undefined one."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calib.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": formatting.number, "figure_url": _figure_url, "svg_url": _svg_url}
    return environment.get_template(name)


def figure_files(figures: Iterable[SavedPlot]) -> dict[str, bytes]:
    """Return the PNG and the SVG of each figure, by their paths in the results folder."""
    files = {}
    for figure in figures:
        files[f"figures/{figure.name}.png"] = figure.png
        files[f"figures/{figure.name}.svg"] = figure.svg
    return files


def _draw_figures(result: Result) -> list[SavedPlot]:
    figures: list[SavedPlot] = []
    with styled():
        for plots in (over_time(result), of_modes(result), of_draws(result), diagram(result.record)):
            for plot in plots:
                names_taken = [figure.name for figure in figures]
                figures.append(save(plot, mark_of(result.record), names_taken))
    return figures


def _lead_figure(figures: Sequence[SavedPlot]) -> SavedPlot | None:
    """Choose the figure for the first screen."""
    for section in _LEAD_SECTIONS:
        for figure in figures:
            if figure.section == section:
                return figure
    return None


def _figure_url(figure: SavedPlot) -> str:
    """Return a data URL that holds the figure, as an SVG unless that is too large."""
    if len(figure.svg) < _MAX_SVG_TO_PNG_SIZE * len(figure.png):
        return _svg_url(figure.svg)
    return _data_url(figure.png, "image/png")


def _svg_url(svg: bytes) -> str:
    return _data_url(svg, "image/svg+xml")


def _data_url(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
