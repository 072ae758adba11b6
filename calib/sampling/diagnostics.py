"""Whether draws can be taken for the posterior: ArviZ's diagnostics, and the thresholds that they must meet."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.001
MIN_BFMI = 0.3

ByChain = Float[np.ndarray, "chain draw"]


class Convergence(NamedTuple):
    ess_bulk: float
    ess_tail: float
    r_hat: float


def convergence(draws: ByChain, *, must_move: bool) -> Convergence:
    """NaN where a figure is undefined, as for an output that is the same in every draw.

    A sampled parameter `must_move`: one that does not has the worst figures instead.
    """
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-13 * np.abs(draws).max():
        figures = np.full(3, np.nan)
    else:
        with np.errstate(all="ignore"):
            bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
            # ArviZ's R-hat needs two chains, so a lone one is set against itself.
            chains = draws if len(draws) > 1 else draws[0, draws.size % 2 :].reshape(2, -1)
            figures = np.array([bulk, tail, array_stats.rhat(chains, method="rank")], dtype=float)
    return Convergence(*map(float, np.where(np.isnan(figures) & must_move, (0, 0, np.inf), figures)))


def worst(table: Mapping[str, Convergence]) -> Convergence:
    bulk, tail, r_hat = np.array(list(table.values())).T
    return Convergence(float(np.nanmin(bulk)), float(np.nanmin(tail)), float(np.nanmax(r_hat)))


def bfmi(energy: ByChain) -> float:
    """That of the worst chain."""
    with np.errstate(all="ignore"):
        return float(np.min(array_stats.bfmi(energy)))
