"""Plot the draws: each prior against its posterior, and the sampler's diagnostics in the style of ArviZ."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from calib.model.reporting import WEEKDAYS
from calib.report.estimates import is_internal, series_of_weekday_contrast
from calib.report.plots.axes import COLOURS, GREY, LIGHT_GREY, RED, TEXT_LEFT, shortened
from calib.report.plots.densities import density_curve, suits_log_scale
from calib.report.plots.panels import CHARACTERS_PER_INCH, LABEL_FONT_SIZE, Grid
from calib.report.plots.saving import Plot
from calib.results.record import fit_diagnostics
from calib.results.result import Result

_MAX_PARAMETERS = 36
_MAX_PAIRED_PARAMETERS = 5
_TRACE_POINTS = 300
_PAIR_POINTS = 1000
_RANK_BINS = 20
_MIN_ESS = 400
_DENSITY_LIMITS = (0, 1.05)
_SKEWED_MEDIAN = 0.9
"""A prior is right-skewed if its median is below this proportion of its mean."""
_RASTER_LAYER: dict[str, Any] = {"rasterized": True, "zorder": 0}
"""Artists with this style become one bitmap for all panels, which lies under the text."""

DrawsByName = dict[str, np.ndarray]
"""Each array has the axes chain and draw."""


class _Selection(NamedTuple):
    """The parameters that a plot shows."""

    names: list[str]
    note: str
    """What to append to the caption. It is empty unless some parameters are left out."""


def of_draws(result: Result) -> Iterator[Plot]:
    """Yield the plot of priors and posteriors, and then the sampler's diagnostics if the result was fitted."""
    estimated = [name for name, quantity in result.record["quantities"].items() if quantity["estimated"]]
    if not estimated:
        return
    yield _densities(result, _select(result, _with_weekday_effects(result, estimated)))
    if "posterior" not in result.posterior:
        return

    selection = _select(result, estimated)
    draws = _draws(result, "posterior", selection.names)
    statistics = result.posterior["sample_stats"].dataset
    yield _traces(draws, statistics.diverging.values, selection.note)
    yield _ranks(draws, selection.note)
    if len(draws) > 1:
        yield _pairs(draws, statistics.diverging.values.ravel())
    yield _energy(statistics.energy.values, float(fit_diagnostics(result.record)["bfmi"]))
    yield _effective_sample_sizes(result, selection)


def _with_weekday_effects(result: Result, estimated: list[str]) -> list[str]:
    """Replace the sampled weekday contrasts by the day-of-the-week effects that they determine, which come last."""
    names = []
    series_with_effects = []
    for name in estimated:
        series = series_of_weekday_contrast(result, name)
        if not is_internal(result, name):
            names.append(name)
        elif series and series not in series_with_effects:
            series_with_effects.append(series)
    for series in series_with_effects:
        names += [f"{series}_{day}" for day in WEEKDAYS]
    return names


def _select(result: Result, names: list[str]) -> _Selection:
    """Select the parameters to show. If there are too many, these are the ones with the highest R-hat."""
    r_hat = result.summary.set_index("name").r_hat.fillna(0)
    worst = r_hat[names].nlargest(_MAX_PARAMETERS).index
    shown = [name for name in names if name in worst]
    note = f" {len(shown)} of the {len(names)} parameters are shown." if len(shown) < len(names) else ""
    return _Selection(shown, note)


def _draws(result: Result, group: str, names: list[str]) -> DrawsByName:
    """Return the draws of the "prior" or the "posterior", or nothing if the result lacks that group."""
    if group not in result.posterior:
        return {}
    return {name: result.posterior[group].dataset[name].values for name in names}


def _densities(result: Result, selection: _Selection) -> Plot:
    """Plot each parameter's prior, with any posterior on top."""
    prior = _draws(result, "prior", selection.names)
    posterior = _draws(result, "posterior", selection.names)
    grid = Grid("Prior (grey) and posterior (blue)" if posterior else "Priors", len(prior))
    for index, name in enumerate(prior):
        quantity = result.record["quantities"][name]
        prior_draws = prior[name].ravel()
        samples = [prior_draws, posterior[name].ravel()] if posterior else [prior_draws]
        log = not quantity["time"] and suits_log_scale(*samples) and _is_right_skewed(prior_draws)
        if log:
            samples = [np.log10(draws) for draws in samples]

        tails = np.array([np.quantile(draws, (0.005, 0.995)) for draws in samples])
        limits = (tails.min(), tails.max())
        panel = grid.panel(index, limits, _DENSITY_LIMITS)
        for draws, colour, opacity in zip(samples, (LIGHT_GREY, COLOURS[0]), (0.35, 0.6), strict=False):
            density = density_curve(draws, *limits)
            panel.areas([(density.x, 0, density.height)], color=colour, alpha=opacity, linewidth=0.7)
        panel.title(f"{name} ({quantity['symbol']})" if quantity["symbol"] else name)
        panel.ticks(log=log)

    caption = "Each parameter's prior."
    if posterior:
        caption = (
            "Each parameter's prior and posterior, scaled to the same height. "
            "Where the two are alike, the data carry little information about the parameter."
        )
    return Plot("parameters", "parameters", caption + selection.note, grid.figure)


def _is_right_skewed(draws: np.ndarray) -> bool:
    return bool(np.median(draws) < _SKEWED_MEDIAN * draws.mean())


def _chain_colours(chains: int) -> list[str]:
    return [COLOURS[chain % len(COLOURS)] for chain in range(chains)]


def _traces(draws: DrawsByName, diverging: np.ndarray, note: str) -> Plot:
    """Plot each chain's thinned draws in order, with a tick wherever any chain diverged."""
    grid = Grid("Trace of each chain", len(draws), column_gap=0.6, row_gap=0.33, left=0.6)
    chains, length = diverging.shape
    kept = np.arange(0, length, max(1, length // _TRACE_POINTS))
    divergences = np.flatnonzero(diverging.any(axis=0))
    for index, (name, values) in enumerate(draws.items()):
        log = suits_log_scale(values)
        thinned = np.log10(values[:, kept]) if log else values[:, kept]
        panel = grid.panel(index, (0, length - 1), (thinned.min(), thinned.max()))
        traces = [(kept, chain) for chain in thinned]
        panel.lines(traces, colors=_chain_colours(chains), linewidth=0.4, alpha=0.7, **_RASTER_LAYER)
        bottom = np.full(len(divergences), panel.y_limits[0])
        panel.points(divergences, bottom, marker="|", color=RED, **_RASTER_LAYER)
        panel.title(name)
        panel.y_ticks(log=log)
        is_last_in_column = index + grid.columns >= len(draws)
        if is_last_in_column:
            panel.ticks()
    caption = "Each chain's draws in order. The chains should overlap, with no drift. Red ticks mark divergences."
    return Plot("trace", "sampler", caption + note, grid.figure)


def _ranks(draws: DrawsByName, note: str) -> Plot:
    """Plot a histogram for each chain of its draws' ranks among the draws of all chains."""
    grid = Grid("Rank histogram of each chain", len(draws), column_gap=0.3, row_gap=0.33, bottom=0.12)
    for index, (name, values) in enumerate(draws.items()):
        chains, length = values.shape
        bins = min(_RANK_BINS, length)
        ranks = values.ravel().argsort().argsort().reshape(values.shape)
        bin_of_draw = ranks * bins // values.size
        counts = np.array([np.bincount(chain, minlength=bins) for chain in bin_of_draw])

        # Each chain has a strip of height 1, of which a flat histogram fills 0.6.
        heights = 0.9 * counts / max(counts.max(), 1.5 * length / bins)
        bar_edges = np.arange(bins + 1).repeat(2)[1:-1]
        histograms = [(bar_edges, chain, chain + height.repeat(2)) for chain, height in enumerate(heights)]
        panel = grid.panel(index, (0, bins), (0, chains))
        panel.areas(histograms, color=_chain_colours(chains), alpha=0.75)
        panel.title(name)
    caption = "The ranks of each chain's draws among all draws. If the chains agree, every histogram is flat."
    return Plot("rank", "sampler", caption + note, grid.figure)


def _pairs(draws: DrawsByName, diverging: np.ndarray) -> Plot:
    """Plot the most correlated parameters against each other, in the lower triangle of a grid."""
    is_log = {name: suits_log_scale(values) for name, values in draws.items()}
    scaled = {name: (np.log10(values) if is_log[name] else values).ravel() for name, values in draws.items()}
    names = _most_correlated(scaled)
    kept = slice(None, None, max(1, len(diverging) // _PAIR_POINTS))
    size = len(names) - 1
    height = min(2.2, 4.2 / size)
    grid = Grid(
        "Pairs of parameters", size**2, columns=size, height=height, column_gap=0.14, row_gap=0.1, left=0.85, bottom=0.5
    )

    style = {**_RASTER_LAYER, "markeredgewidth": 0}
    for row, y_name in enumerate(names[1:]):
        for column, x_name in enumerate(names[: row + 1]):
            x = scaled[x_name]
            y = scaled[y_name]
            panel = grid.panel(row * size + column, (x.min(), x.max()), (y.min(), y.max()))
            panel.points(x[kept], y[kept], color=COLOURS[0], markersize=2, alpha=0.35, **style)
            panel.points(x[diverging], y[diverging], color=RED, markersize=3.5, **style)

            centre_x, centre_y = panel.box.get_points().mean(axis=0)
            if column == 0:
                panel.y_ticks(log=is_log[y_name])
                label = shortened(y_name, int(CHARACTERS_PER_INCH * height))
                grid.figure.text(TEXT_LEFT, centre_y, label, rotation=90, va="center", fontsize=LABEL_FONT_SIZE)
            if row == size - 1:
                panel.ticks(log=is_log[x_name])
                label = shortened(x_name, 70 // size)
                bottom = 0.08 / grid.figure.get_figheight()
                grid.figure.text(centre_x, bottom, label, ha="center", fontsize=LABEL_FONT_SIZE)
    caption = "Draws of the most correlated parameters. A ridge shows a trade-off. Red points mark divergences."
    return Plot("pairs", "sampler", caption, grid.figure)


def _most_correlated(draws: dict[str, np.ndarray]) -> list[str]:
    """Return the parameters with the strongest correlation to any other, in their original order."""
    names = list(draws)
    with np.errstate(all="ignore"):
        correlations = np.abs(np.corrcoef(list(draws.values())))
        strongest = np.nan_to_num(correlations - np.eye(len(names))).max(axis=1)
    chosen = np.argsort(-strongest)[:_MAX_PAIRED_PARAMETERS]
    return [names[index] for index in sorted(chosen)]


def _energy(energy: np.ndarray, bfmi: float) -> Plot:
    """Plot the marginal distribution of the energy against that of its transitions."""
    centred = energy - energy.mean(axis=1, keepdims=True)
    transitions = np.diff(energy, axis=1)
    samples = [values[np.isfinite(values)] for values in (centred, transitions)]
    limit = max(float(np.quantile(np.abs(values), 0.998)) for values in samples)

    grid = Grid("Energy (grey) and its change from draw to draw (blue)", 1, height=1.4)
    panel = grid.panel(0, (-limit, limit), _DENSITY_LIMITS)
    for values, colour in zip(samples, (LIGHT_GREY, COLOURS[0]), strict=True):
        density = density_curve(values, -limit, limit)
        panel.areas([(density.x, 0, density.height)], color=colour, alpha=0.45)
    panel.title(f"BFMI of the worst chain: {bfmi:.2f}")
    panel.ticks()
    caption = "If the blue distribution is much narrower than the grey one, the sampler explores the tails slowly."
    return Plot("energy", "sampler", caption, grid.figure)


def _effective_sample_sizes(result: Result, selection: _Selection) -> Plot:
    """Plot each parameter's bulk and tail ESS, with the first parameter at the top."""
    sizes = result.summary.set_index("name").loc[selection.names[::-1], ["ess_bulk", "ess_tail"]].fillna(0)
    count = len(selection.names)
    rows = np.arange(count)
    grid = Grid("Effective sample size: bulk (filled) and tail (hollow)", 1, height=0.17 * count + 0.3, left=1.7)
    largest = max(sizes.max().max(), _MIN_ESS)
    panel = grid.panel(0, (0, 1.08 * largest), (-0.7, count - 0.3))

    panel.lines([(panel.x_limits, (row, row)) for row in rows], color="#e6e6e6", linewidth=0.6)
    panel.lines([((_MIN_ESS, _MIN_ESS), panel.y_limits)], color=RED, linewidth=0.9)
    panel.points(sizes.ess_bulk, rows, color=COLOURS[0], markersize=5)
    panel.points(sizes.ess_tail, rows, color=COLOURS[1], markersize=6, markerfacecolor="none")
    for row, name in enumerate(sizes.index):
        label = shortened(name, 23) + "  "
        grid.figure.text(0, row, label, transform=panel.transform, ha="right", va="center", fontsize=9, color=GREY)
    panel.ticks()
    caption = (
        "The number of independent draws that each parameter's draws are worth. "
        f"The red line marks the required {_MIN_ESS}."
    )
    return Plot("ess", "sampler", caption + selection.note, grid.figure)
