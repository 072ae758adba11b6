"""Compute convergence diagnostics with ArviZ, and define the thresholds that they must meet.

R-hat is the rank-normalised split R-hat, and the effective sample sizes (ESS) are those of the bulk and the tails
(Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021). BFMI is the Bayesian fraction of missing information
(Betancourt 2016).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.001
MIN_BFMI = 0.3
FEWEST_DRAWS = 4
"""Each chain makes this many draws even if the budget has ended, because the diagnostics need them."""

_TAIL_PROBABILITIES = (0.05, 0.95)
_ROUNDING_ERROR = 1e-13
"""Draws whose range is no more than this, relative to their size, count as constant."""

ByChain = Float[np.ndarray, "chain draw"]


class Convergence(NamedTuple):
    """The convergence diagnostics of one quantity."""

    ess_bulk: float
    ess_tail: float
    r_hat: float


_UNDEFINED = Convergence(ess_bulk=np.nan, ess_tail=np.nan, r_hat=np.nan)
_WORST_POSSIBLE = Convergence(ess_bulk=0.0, ess_tail=0.0, r_hat=np.inf)


def convergence(draws: ByChain, *, must_move: bool) -> Convergence:
    """Return the effective sample sizes and the R-hat of one quantity.

    A diagnostic that is undefined is NaN, as for an output that is the same in every draw. A sampled parameter
    `must_move`: if it does not, the sampler is stuck, so it gets the worst possible value in place of NaN.
    """
    if not np.isfinite(draws).all() or np.ptp(draws) <= _ROUNDING_ERROR * np.abs(draws).max():
        diagnostics = _UNDEFINED
    else:
        diagnostics = _from_arviz(draws)

    if not must_move:
        return diagnostics
    return Convergence(*np.where(np.isnan(diagnostics), _WORST_POSSIBLE, diagnostics).tolist())


def worst(table: Mapping[str, Convergence]) -> Convergence:
    """Return the smallest effective sample sizes and the largest R-hat among several quantities, ignoring NaN."""
    ess_bulk, ess_tail, r_hat = np.array(list(table.values())).T
    return Convergence(
        ess_bulk=float(np.nanmin(ess_bulk)),
        ess_tail=float(np.nanmin(ess_tail)),
        r_hat=float(np.nanmax(r_hat)),
    )


def quick_ess(draws: Float[np.ndarray, "chain draw unknown"]) -> Float[np.ndarray, " unknown"]:
    """Return the effective sample size of each unknown's mean. It is at least 1."""
    with np.errstate(all="ignore"):
        return np.maximum(np.nan_to_num(array_stats.ess(draws, chain_axis=0, draw_axis=1, method="mean")), 1.0)


def smallest_ess(draws: Float[np.ndarray, "chain draw unknown"]) -> float:
    return float(quick_ess(draws).min())


def bfmi(energy: ByChain) -> float:
    """Return the lowest BFMI of any chain."""
    with np.errstate(all="ignore"):
        return float(np.min(array_stats.bfmi(energy)))


def _from_arviz(draws: ByChain) -> Convergence:
    with np.errstate(all="ignore"):
        return Convergence(
            ess_bulk=float(array_stats.ess(draws, method="bulk")),
            ess_tail=float(array_stats.ess(draws, method="tail", prob=_TAIL_PROBABILITIES)),
            r_hat=float(array_stats.rhat(_at_least_two_chains(draws), method="rank")),
        )


def _at_least_two_chains(draws: ByChain) -> ByChain:
    """Split a lone chain into halves, because ArviZ's R-hat needs two chains. An odd first draw is dropped."""
    if len(draws) > 1:
        return draws
    return draws[0, draws.size % 2 :].reshape(2, -1)
