"""Tell which mode each draw lies in, and whether the draws weigh the modes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Int

from calib.sampling.diagnostics import convergence
from calib.sampling.kernel import Transitions
from calib.sampling.metric import ByDraw
from calib.sampling.regions import Region, group, joined, normal_approximation, region_at, settled_groups, thinned
from calib.sampling.spaces import shares_of
from calib.sampling.warm_start import MIN_RELATIVE_MASS, Mode

Labels = Int[np.ndarray, "chain draw"]
"""The mode that each draw lies in."""

_MAX_DRAWS_COMPARED = 1000
_MAX_R_HAT_OF_SHARE = 1.05
_MAX_ERROR_OF_SHARE = 0.05
"""Beyond either of these, a share counts as unknown."""
_MIN_EXPECTED_VISITS = 10


class Modes(NamedTuple):
    """What a sample shows of the posterior's separate modes."""

    found: tuple[Mode, ...] = ()
    """Empty if there is only one."""
    are_weighed: bool = True
    """Whether the draws lie in them in proportion to their mass."""
    of_draw: Labels | None = None
    """The mode that each draw lies in, numbered from 0 by falling share. None unless there are several, weighed."""

    @property
    def number(self) -> int:
        return max(len(self.found), 1)


def modes_with_jumps(regions: Sequence[Region], positions: ByDraw) -> Modes:
    """Describe draws that jumped between the `regions`. Regions whose draws touch are parts of one mode."""
    in_region = region_at(regions, positions)
    samples = [
        np.concatenate([region.positions, thinned(positions[in_region == index], _MAX_DRAWS_COMPARED)])
        for index, region in enumerate(regions)
    ]
    group_of_region = group(samples)
    if not group_of_region.any():
        return Modes()

    counts = np.bincount(group_of_region[in_region].ravel(), minlength=group_of_region.max() + 1)
    mode_of_region = np.argsort(np.argsort(-counts, kind="stable"))[group_of_region]
    labels = mode_of_region[in_region]
    expected_shares = np.bincount(mode_of_region, shares_of(regions))
    found = tuple(regions[list(mode_of_region).index(mode)].mode for mode in range(len(counts)))
    if not all(_is_weighed(labels == mode, share) for mode, share in enumerate(expected_shares)):
        return Modes(found, are_weighed=False)
    visited = labels.max() + 1
    return Modes(found[:visited], of_draw=labels) if visited > 1 else Modes()


def modes_without_jumps(draws: Transitions) -> Modes:
    """Describe draws whose chains could not jump. Any that have settled apart are in modes that they cannot weigh."""
    labels = settled_groups(draws.position)
    if not labels.any():
        return Modes()
    late = draws.last(draws.potential.shape[1] // 2)
    found = (normal_approximation(*joined(late.of_chains(labels == label))) for label in np.unique(labels))
    return Modes(tuple(found), are_weighed=False)


def with_unexplored(modes: Modes, unexplored: Sequence[Mode], draws: Transitions) -> Modes:
    """Add each of the `unexplored` modes that some chain never visits. Its share is unknown."""
    missed = [mode for mode in unexplored if not all(mode.near(chain).any() for chain in draws.position)]
    if not missed or not modes.are_weighed:
        return modes
    # Some chains may be in a missed mode. The one that is furthest from it stands for the rest of the posterior.
    furthest = np.argmax([np.median(missed[0].squared_distances(chain)) for chain in draws.position])
    visited = modes.found or (normal_approximation(draws.position[furthest], draws.potential[furthest]),)
    return Modes((*visited, *missed), are_weighed=False)


def largest_share_error(labels: Labels) -> float:
    """Return the largest Monte Carlo standard error of any mode's share."""
    return max(share_error(labels == mode) for mode in np.unique(labels))


def _is_weighed(is_in_mode: np.ndarray, expected_share: float) -> bool:
    """Return whether the chains come and go often enough for their draws to give a mode's share."""
    must_be_visited = expected_share >= max(MIN_RELATIVE_MASS, _MIN_EXPECTED_VISITS / is_in_mode.shape[1])
    if must_be_visited and not is_in_mode.any(axis=1).all():
        return False
    r_hat = convergence(is_in_mode.astype(float), must_move=False).r_hat
    return not r_hat > _MAX_R_HAT_OF_SHARE and share_error(is_in_mode) <= _MAX_ERROR_OF_SHARE


def share_error(is_in_mode: np.ndarray) -> float:
    """Return the Monte Carlo standard error of one mode's share of the draws."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(array_stats.mcse(is_in_mode.astype(float), method="mean")))
