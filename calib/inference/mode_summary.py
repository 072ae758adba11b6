"""Summarise draws that lie in several modes: each mode's share, and the quantities that tell the modes apart."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from calib.sampling.shares import Labels, share_error

Quantities = Mapping[str, Float[np.ndarray, "chain draw"]]
_Values = Float[np.ndarray, " draw"]

MIN_SEPARATION = 0.5
"""A quantity tells two modes apart if its separation is at least this: three pairs of draws in four agree."""
_MIN_DRAWS_TO_COMPARE = 20
"""With fewer draws in a mode, any quantity could reach `MIN_SEPARATION` by chance."""


class ModeShare(NamedTuple):
    """The proportion of the draws that lie in one mode, which estimates its posterior probability."""

    mode: int
    draws: int
    share: float
    mcse: float
    """The Monte Carlo standard error of the share. It is large if the chains seldom change modes."""


class Separation(NamedTuple):
    """How well one quantity tells the modes apart."""

    name: str
    separation: float
    """The absolute value of Cliff's delta, for the two modes that differ most in this quantity.

    It is 1 if their draws do not overlap, and 0 if a draw from one is as likely to be above a draw from the other as
    below it. It depends on neither the quantity's scale nor the modes' shares.
    """


class ModeSummary(NamedTuple):
    shares: list[ModeShare]
    """Of each mode that has any draws, in the order of their labels."""
    separating: list[Separation]
    """The quantities that tell the modes apart, the best first. It is empty if none does."""


def summarise_modes(labels: Labels, quantities: Quantities) -> ModeSummary:
    """Return each mode's share of the draws, and rank the quantities by how well they separate the modes."""
    shares = [_share(labels, int(mode)) for mode in np.unique(labels)]
    masks = [labels == share.mode for share in shares if share.draws >= _MIN_DRAWS_TO_COMPARE]
    contrasts = {
        name: _contrast([values[mask] for mask in masks])
        for name, values in quantities.items()
        if len(masks) > 1 and not np.isnan(values).any()
    }

    def merit(name: str) -> tuple[float, ...]:
        """Rank by the best separation of any two modes. Break near ties by the mean over all pairs of modes."""
        largest, mean, gap = contrasts[name]
        return round(largest, 2), mean, gap

    best_first = sorted(contrasts, key=merit, reverse=True)
    ranked = [Separation(name, contrasts[name].largest_separation) for name in best_first]
    return ModeSummary(shares, [quantity for quantity in ranked if quantity.separation >= MIN_SEPARATION])


def _share(labels: Labels, mode: int) -> ModeShare:
    is_in_mode = labels == mode
    mcse = 0.0 if is_in_mode.all() else share_error(is_in_mode)
    return ModeShare(mode=mode, draws=int(is_in_mode.sum()), share=float(is_in_mode.mean()), mcse=mcse)


class _Contrast(NamedTuple):
    """How one quantity differs over all pairs of modes."""

    largest_separation: float
    mean_separation: float
    largest_gap: float


def _contrast(by_mode: list[_Values]) -> _Contrast:
    pairs = list(itertools.combinations(by_mode, 2))
    separations = [_separation(first, second) for first, second in pairs]
    gaps = [_gap(first, second) for first, second in pairs]
    return _Contrast(max(separations), float(np.mean(separations)), max(gaps))


def _separation(first: _Values, second: _Values) -> float:
    """Return the absolute value of P(first > second) - P(first < second), over all pairs of draws."""
    ordered = np.sort(second)
    pairs_above = np.searchsorted(ordered, first, side="left").sum()
    pairs_below = (len(ordered) - np.searchsorted(ordered, first, side="right")).sum()
    return float(abs(pairs_above - pairs_below) / (len(first) * len(second)))


def _gap(first: _Values, second: _Values) -> float:
    """Return the distance between the medians, in units of the sum of the interquartile ranges."""
    with np.errstate(all="ignore"):
        lower, medians, upper = np.transpose([np.quantile(values, (0.25, 0.5, 0.75)) for values in (first, second)])
        return float(np.nan_to_num(np.ptp(medians) / np.sum(upper - lower)))
