"""Search for all the modes that matter, and search harder where the first optimisations disagree.

The search goes on in batches of starts. It ends when each mode that matters has been reached several times, and the
newest batch has found no other: a mode that was reached only once suggests more that were not reached at all
(Good 1953).
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from calib.sampling.budget import Budget
from calib.sampling.target import Target, Vector
from calib.sampling.warm_start import (
    Mode,
    Optimum,
    Points,
    choose_starts,
    distinct_modes,
    major_modes,
    optimise,
    prior_scale,
    with_masses,
)
import os

CANDIDATES_PER_START = 16
"""A batch's starting points are chosen from among this many prior draws each."""
_MAX_BATCHES = 10
_MIN_BATCHES_IF_DISAGREEING = 3
_MAX_EVALUATIONS = 60_000
"""No batch begins after this many gradients."""
_MIN_TIMES_REACHED = 3
_SAME_POTENTIAL = 0.1
"""Optimisations agree if their potentials differ by less than this."""
_OPTIMISING_SHARE = 0.7
"""The rest of the search's time is left for refining and weighing the optima."""
_THREADS = 4

_MAX_MODES = 16
_MIN_RELATIVE_MASS = 1e-5
"""A mode is passed on if it seems to have this fraction of the largest one's mass. A ridge has far more than it seems."""
_BARRIER_POINTS = 15
_MAX_BARRIER = 0.5
"""Two optima are one mode if the potential on the line between them rises no more than this above both."""


def search_modes(
    target: Target, candidates: Points, starts: int, rng: np.random.Generator, budget: Budget
) -> list[Mode]:
    """Return the modes that may matter, the largest first. `starts` is the number of optimisations in a batch.

    The candidates are draws from the prior. The list is empty if none of them has a finite density.
    """
    scale = prior_scale(candidates)
    optimising = budget.part(_OPTIMISING_SHARE)
    optima: list[Optimum] = []
    modes: list[Mode] = []
    unused = candidates
    for batch in range(1, _MAX_BATCHES + 1):
        chosen = choose_starts(target, unused[: CANDIDATES_PER_START * starts], starts, rng)
        chosen = chosen or choose_starts(target, unused, starts, rng)
        if not chosen:
            break
        is_chosen = (unused[:, None] == np.array(chosen)).all(axis=2).any(axis=1)
        unused = np.roll(unused[~is_chosen], -CANDIDATES_PER_START * starts, axis=0)

        with ThreadPoolExecutor(_THREADS) as pool:
            new = list(pool.map(partial(optimise, target, scale=scale, budget=optimising), chosen))
        optima += new
        earlier = modes
        modes = _mattering(target, distinct_modes(target, new, scale, budget, known=modes))

        if os.environ.get("DBG"):
            print(f"search {budget.spent:.1f}s evals", sum(o.evaluations for o in optima), np.round(sorted(o.potential for o in new), 1), [(round(m.potential,1), round(m.log_mass,1)) for m in modes], flush=True)
        has_found_more = any(not any(mode is known for known in earlier) for mode in major_modes(modes))
        is_thorough = batch >= _MIN_BATCHES_IF_DISAGREEING and not has_found_more and _are_familiar(modes, optima)
        is_spent = optimising.has_ended or sum(optimum.evaluations for optimum in optima) > _MAX_EVALUATIONS
        if _all_agree(modes, optima) or is_thorough or is_spent:
            break
    return major_modes(with_masses(target, modes, rng, budget), _MIN_RELATIVE_MASS) if modes else []


def _mattering(target: Target, modes: Sequence[Mode]) -> list[Mode]:
    """Leave out the modes that have next to no mass, and those that no barrier parts from a larger one."""
    kept: list[Mode] = []
    for mode in major_modes(modes, _MIN_RELATIVE_MASS**2):
        if len(kept) < _MAX_MODES and all(_has_barrier(target, mode, larger) for larger in kept):
            kept.append(mode)
    return kept


def _has_barrier(target: Target, first: Mode, second: Mode) -> bool:
    highest = max(first.potential, second.potential) + _MAX_BARRIER
    between: Sequence[Vector] = list(np.linspace(first.position, second.position, _BARRIER_POINTS + 2)[1:-1])
    middle_first = np.argsort(np.abs(np.arange(_BARRIER_POINTS) - _BARRIER_POINTS // 2))
    return any(target.potential(between[index]) > highest for index in middle_first)


def _all_agree(modes: Sequence[Mode], optima: Sequence[Optimum]) -> bool:
    return len(modes) == 1 and np.ptp([optimum.potential for optimum in optima]) < _SAME_POTENTIAL


def _are_familiar(modes: Sequence[Mode], optima: Sequence[Optimum]) -> bool:
    """Return whether each major mode has been reached several times."""
    positions = np.array([optimum.position for optimum in optima])
    return all(mode.near(positions).sum() >= _MIN_TIMES_REACHED for mode in major_modes(modes))
