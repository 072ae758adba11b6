"""Explore each mode from the search with a short pilot run, to find out which of them are separate.

Optimisers often stop at different points of one ridge, and a mode's curvature can misjudge its mass by far. Draws
settle both questions.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from calib.sampling.latent import MAX_MAPS
from calib.sampling.learning import begin_learning
from calib.sampling.masses import weighed
from calib.sampling.metric import ByDraw
from calib.sampling.mixture import log_student
from calib.sampling.regions import MIN_DRAWS, Region, are_alike, are_apart, normal_approximation
from calib.sampling.spaces import begin
from calib.sampling.state import SamplerPhase, State
from calib.sampling.task import Task
from calib.sampling.warm_start import MIN_RELATIVE_MASS, Mode, Points, draw_near_mode, major_modes
from calib.sampling.warmup import dense_plan, first_step_size, metric_windows, with_new_metric

_PILOT_WINDOWS = 2
_TREE_DEPTH = 6
_MIN_SHARE_NEAR = 0.1
"""A mode needs no pilot run if it lies among another's draws, and each chain is near it for this much of the time."""
_MIN_SHARE_STAYING = 0.25
"""A mode is given up if fewer of its pilot's draws than this stay by it, and the rest have gone to a known region."""


def begin_pilot(state: State, task: Task) -> State:
    """Plan a pilot run in the first of the unexplored modes."""
    mode = state.unexplored[0]
    settings = task.settings
    rng = state.generator()
    positions = np.array([draw_near_mode(task.target, mode, rng) for _ in range(settings.chains)])
    windows = metric_windows(settings)[:_PILOT_WINDOWS]
    pilot = [
        window._replace(kind="pilot", label="Exploring the modes", max_tree_depth=_TREE_DEPTH) for window in windows
    ]
    plan = (*pilot, *dense_plan(settings, windows_done=_PILOT_WINDOWS))
    return begin(
        replace(state, factor=mode.factor, extra_windows=0), plan, positions, first_step_size(task.target.size)
    )


def after_pilot_window(state: State, finished: SamplerPhase, task: Task) -> State:
    """Update the metric. If the pilot run is over, record its region, and go on to the next mode or to warm-up."""
    state, _ = with_new_metric(state, keep=finished.length)
    if state.phase.kind == "pilot":
        return state

    if state.transitions.potential.size < MIN_DRAWS:
        # The budget has cut this pilot run short. It leaves no time for another.
        if state.regions:
            return _after_last_pilot(state, task)
        return replace(state, unexplored=tuple(major_modes(state.unexplored)[1:]))

    explored, *others = state.unexplored
    pilot = replace(Region.of(state.transitions, state.factor, state.step_size, state.generator()), mode=explored)
    regions = _with_region(state.regions, pilot)
    unexplored = tuple(mode for mode in others if not _is_visited(mode, pilot, state.transitions.position))
    state = replace(state, regions=regions, unexplored=unexplored)
    if unexplored and len(regions) < MAX_MAPS and not task.pilot_budget.has_ended:
        return begin_pilot(state, task)
    return _after_last_pilot(state, task)


def _after_last_pilot(state: State, task: Task) -> State:
    regions = weighed(task.target, _with_own_draws(state.regions), state.generator())
    min_log_mass = regions[0].mode.log_mass + np.log(MIN_RELATIVE_MASS)
    unexplored = tuple(mode for mode in state.unexplored if mode.log_mass >= min_log_mass)
    state = replace(state, regions=tuple(regions), unexplored=unexplored)
    if len(regions) > 1:
        return begin_learning(state, task)

    # The chains start far apart among the draws, so that they disagree if the region is not really one.
    (region,) = regions
    indices = np.linspace(0, len(region.positions) - 1, task.settings.chains).astype(int)
    return begin(replace(state, factor=region.factor), state.plan, region.positions[indices], region.dense_step_size)


def _with_region(regions: Sequence[Region], new: Region) -> tuple[Region, ...]:
    """Add the region of a pilot run, unless that ended up in a known region."""
    for index, region in enumerate(regions):
        if are_alike(region.positions, new.positions):
            positions = np.concatenate([region.positions, new.positions])
            merged = region.with_draws(positions, np.concatenate([region.potentials, new.potentials]))
            return (*regions[:index], merged, *regions[index + 1 :])

    touched = [region.mode for region in regions if not are_apart(region.positions, new.positions)]
    has_stayed = _is_nearest(new.mode, touched, new.positions).mean() >= _MIN_SHARE_STAYING
    return (*regions, new) if has_stayed else tuple(regions)


def _with_own_draws(regions: Sequence[Region]) -> list[Region]:
    """Take from each region the draws of chains that have strayed into another."""
    cleaned = []
    for region in regions:
        others = [other for other in regions if other is not region]
        touched = [other.mode for other in others if not are_apart(region.positions, other.positions)]
        is_own = _is_nearest(region.mode, touched, region.positions)
        own = region.with_draws(region.positions[is_own], region.potentials[is_own])
        cleaned.append(replace(own, transport=own.transport._replace(centre=own.positions.mean(axis=0))))
    return cleaned


def _is_nearest(mode: Mode, rivals: Sequence[Mode], points: Points) -> Bool[np.ndarray, " point"]:
    """Return which points are likelier under a mode's approximation than under any rival's, given heavy tails."""
    log_densities = [
        log_student(np.linalg.solve(each.factor, (points - each.position).T).T, np)
        - np.linalg.slogdet(each.factor).logabsdet
        for each in (mode, *rivals)
    ]
    return np.argmax(log_densities, axis=0) == 0


def _is_visited(mode: Mode, pilot: Region, chains: ByDraw) -> bool:
    is_among_draws = normal_approximation(pilot.positions, pilot.potentials).near(mode.position[None]).item()
    return is_among_draws and all(mode.near(chain).mean() >= _MIN_SHARE_NEAR for chain in chains)
