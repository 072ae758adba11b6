"""Plot the quantities that tell a posterior's modes apart, with a colour for each mode."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.patches import Patch

from calib.report.modes import percentage, telling_names
from calib.report.plots.axes import COLOURS, TEXT_LEFT, shortened
from calib.report.plots.densities import density_curve, suits_log_scale
from calib.report.plots.panels import LABEL_FONT_SIZE, Grid
from calib.report.plots.saving import Plot
from calib.results.record import ModeShareRecord
from calib.results.result import Result

_MAX_QUANTITIES = 6
_MAX_POINTS = 1000
"""The most draws of each mode that the scatter plot shows."""
_TAILS = (0.005, 0.995)
_MARGIN = 0.04
"""The room on each side of the draws, as a proportion of their range, so that a narrow mode is clear of the edge."""
_MAX_LABEL_LENGTH = 36

_KEY_COLUMNS = 3
# Lengths in inches.
_KEY_ROW_HEIGHT = 0.2
_KEY_MARGIN = 0.08


class _Quantity:
    """One quantity's draws in each mode, as they are plotted: on a log scale if that suits them."""

    def __init__(self, name: str, by_mode: list[np.ndarray], *, is_time: bool) -> None:
        self.name = name
        self.is_log = not is_time and suits_log_scale(*by_mode)
        self.by_mode = [np.log10(draws) for draws in by_mode] if self.is_log else by_mode
        tails = np.array([np.quantile(draws, _TAILS) for draws in self.by_mode])
        margin = _MARGIN * np.ptp(tails)
        self.limits = (tails.min() - margin, tails.max() + margin)

    def is_within_limits(self, draws: np.ndarray) -> np.ndarray:
        low, high = self.limits
        return (low <= draws) & (draws <= high)


def of_modes(result: Result) -> Iterator[Plot]:
    """Yield the densities by mode, and a scatter plot of the two quantities that best tell the modes apart."""
    modes = result.record["modes"]
    if modes is None:
        return
    shares = modes["shares"]
    labels = result.posterior["sample_stats"].dataset["mode"].values

    quantities = []
    for name in telling_names(result)[:_MAX_QUANTITIES]:
        draws = result.posterior["posterior"].dataset[name].values.astype(float)
        if np.isfinite(draws).all():
            by_mode = [draws[labels == share["mode"]] for share in shares]
            quantities.append(_Quantity(name, by_mode, is_time=result.record["quantities"][name]["time"]))

    if quantities:
        yield _densities(quantities, shares)
    if len(quantities) > 1:
        yield _scatter(quantities[0], quantities[1], shares)


def _densities(quantities: list[_Quantity], shares: list[ModeShareRecord]) -> Plot:
    bottom = 0.35 + _key_height(shares)
    grid = Grid("What tells the modes apart", len(quantities), columns=2, height=0.8, bottom=bottom)
    for index, quantity in enumerate(quantities):
        panel = grid.panel(index, quantity.limits, (0, 1.05))
        for share, draws in zip(shares, quantity.by_mode, strict=True):
            density = density_curve(draws, *quantity.limits)
            panel.areas([(density.x, 0, density.height)], color=_colour(share), alpha=0.55, linewidth=0.9)
        panel.title(quantity.name)
        panel.ticks(log=quantity.is_log)
    _add_key(grid, shares)
    caption = "The posterior within each mode. All are scaled to the same height, whatever the mode's share."
    return Plot("modes", "modes", caption, grid.figure)


def _scatter(x: _Quantity, y: _Quantity, shares: list[ModeShareRecord]) -> Plot:
    key_height = _key_height(shares)
    grid = Grid("Draws by mode", 1, height=2.4, left=0.9, bottom=0.55 + key_height)
    panel = grid.panel(0, x.limits, y.limits)
    for share, x_draws, y_draws in zip(shares, x.by_mode, y.by_mode, strict=True):
        inside = np.flatnonzero(x.is_within_limits(x_draws) & y.is_within_limits(y_draws))
        shown = inside[:: max(1, len(inside) // _MAX_POINTS)]
        style = {"markersize": 3, "markeredgewidth": 0, "alpha": 0.4, "rasterized": True, "zorder": 0}
        panel.points(x_draws[shown], y_draws[shown], color=_colour(share), **style)
    panel.ticks(log=x.is_log)
    panel.y_ticks(log=y.is_log)

    figure = grid.figure
    centre_x, centre_y = panel.box.get_points().mean(axis=0)
    above_key = (key_height + 0.1) / figure.get_figheight()
    figure.text(centre_x, above_key, shortened(x.name, _MAX_LABEL_LENGTH), ha="center", fontsize=LABEL_FONT_SIZE)
    y_label = shortened(y.name, _MAX_LABEL_LENGTH)
    figure.text(TEXT_LEFT, centre_y, y_label, rotation=90, va="center", fontsize=LABEL_FONT_SIZE)
    _add_key(grid, shares)
    caption = f"Draws of {x.name} and {y.name}, which tell the modes apart best."
    return Plot("modes-pair", "modes", caption, figure)


def _colour(share: ModeShareRecord) -> str:
    return COLOURS[share["mode"] % len(COLOURS)]


def _key_height(shares: list[ModeShareRecord]) -> float:
    return _KEY_MARGIN + _KEY_ROW_HEIGHT * math.ceil(len(shares) / _KEY_COLUMNS)


def _add_key(grid: Grid, shares: list[ModeShareRecord]) -> None:
    """Name each mode's colour, with its share, at the bottom of the figure."""
    patches = [
        Patch(color=_colour(share), alpha=0.7, label=f"Mode {share['mode']} ({percentage(share['share'])})")
        for share in shares
    ]
    grid.figure.legend(handles=patches, loc="lower center", ncols=_KEY_COLUMNS, borderaxespad=0.1)
