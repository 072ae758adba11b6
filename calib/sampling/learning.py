"""Decide when to learn a reparameterisation, and take each region's map through its cycles of training.

A cycle has several phases of draws behind the map, each followed by more training. Those draws are tempered, so that
the map also learns the tails, where a poor map would trap the chains. A last phase, without tempering, adapts the step
size and shows whether the map is good enough. All maps are frozen before any draw is kept.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from calib.config.schema import Sampler
from calib.jit.compiler import run_in_threads
from calib.sampling.chains import ChainRunner
from calib.sampling.diagnostics import smallest_ess
from calib.sampling.kernel import Transitions
from calib.sampling.latent import MAX_MAPS
from calib.sampling.masses import weighed
from calib.sampling.regions import (
    MIN_DRAWS,
    Region,
    are_alike,
    are_apart,
    cost_of,
    joined,
    region_at,
    thinned,
)
from calib.sampling.spaces import begin, begin_jumping, current_space
from calib.sampling.splitting import lobes, settled_regions
from calib.sampling.state import SamplerPhase, State
from calib.sampling.task import Task
from calib.sampling.training import MAX_EXAMPLES, Examples, compile_training, train
from calib.sampling.warm_start import Points
from calib.sampling.warmup import dense_plan, first_sampling_phase, may_learn

_SLOW_STEPS = 60
"""The dense metric is slow if a draw takes more gradients than this."""
_SLOW_COST = 150
"""It is also slow if an effective draw takes more than this with 10 unknowns. The limit grows as their fourth root."""
_MANY_UNKNOWNS = 40
"""With more unknowns, a map is dearer to train and to run, so both limits also grow as their square root."""
_MIN_WINDOW_FOR_STEPS = 0.15
_MIN_WINDOW_FOR_COST = 0.2
"""The two limits are judged only in windows that are at least these fractions of warm-up."""

_TRAINING_PHASES = (0.3, 0.4, 0.6)
_TRIAL_PHASE = 0.4
_MIXING_PHASE = 0.1
"""Lengths, as fractions of `warmup`."""
_USUAL_CHAINS = 4
"""With fewer chains than this, the phases are longer, so as to give as many examples."""
_INVERSE_TEMPERATURE = 0.4
_TRAINING_TREE_DEPTH = 6
_TRIAL_TREE_DEPTH = 8

_MAX_CYCLES = 3
_GOOD_ESS_PER_DRAW = 0.1
_AMPLE_ESS_PER_DRAW = 0.35
"""Tempered draws that mix as well as this need no further training phase."""
_MIN_DISADVANTAGE = 2
"""The dense metric is taken up again if an effective draw costs this many times as much behind the map."""
_MIN_SHARE_TO_PERFECT = 0.01
"""A region with less of the mass than this gets only one cycle."""


def needs_a_map(state: State, finished: SamplerPhase, task: Task) -> bool:
    """Return whether the `finished` phase, which had the dense metric, shows that a map should be learned."""
    settings = task.settings
    was_tried = any(region.cycles for region in state.regions)
    draws = state.transitions.last(finished.length)
    if not may_learn(settings) or was_tried or task.warmup_budget.has_ended or draws.potential.size < MIN_DRAWS:
        return False

    is_last = not state.phase.is_warmup
    if finished.length < int(_MIN_WINDOW_FOR_STEPS * settings.warmup) and not is_last:
        return False
    size = task.target.size
    dearness = max(size / _MANY_UNKNOWNS, 1) ** 0.5
    if settings.reparameterise == "always" or draws.n_steps.mean() > _SLOW_STEPS * dearness:
        return True
    can_judge_cost = finished.length >= int(_MIN_WINDOW_FOR_COST * settings.warmup)
    return can_judge_cost and cost_of(draws) > _SLOW_COST * (size / 10) ** 0.25 * dearness


def begin_learning(state: State, task: Task) -> State:
    """Train each region's map on its draws, and plan the first one's cycle."""
    if _can_train(task):
        region = state.regions[0]
        compile_sampling = partial(_compile_kernel, _begin_cycle(state, task, 0), task)
        run_in_threads(partial(compile_training, region.transport, region.examples), compile_sampling)
        for index, region in enumerate(state.regions):
            if _can_train(task):
                state = _trained(state, task, index, region.positions, inverse_temperature=1.0)
    return _begin_cycle(state, task, 0)


def after_training_phase(state: State, finished: SamplerPhase, task: Task) -> State:
    """Train the map on the draws of the `finished` phase, and go on behind the new map."""
    draws = state.transitions
    if _can_train(task):
        positions, _ = joined(draws)
        # Tempered chains stray into other regions. A map that learned those too would have two modes.
        is_own = region_at(state.regions, positions) == finished.region
        state = _trained(state, task, finished.region, positions[is_own], finished.inverse_temperature)

    is_learned = smallest_ess(draws.position) > _AMPLE_ESS_PER_DRAW * draws.potential.size
    plan = state.plan if _can_train(task) and not is_learned else state.plan[-1:]
    return begin(state, plan, draws.position[:, -1], state.step_size)


def after_trial(state: State, finished: SamplerPhase, task: Task) -> State:
    """Judge a map by the draws behind it. Go on to another cycle, to the next region, or to sampling."""
    index = finished.region
    draws = state.transitions.last(finished.length - finished.length // 4)
    state = _updated(state, index, step_size=state.step_size)
    is_minor = _is_minor(state.regions[index], state.regions)
    can_go_on = _can_train(task) and state.regions[index].cycles < _MAX_CYCLES and not is_minor
    if can_go_on and len(state.regions) < MAX_MAPS and (divided := _with_new_regions(state, task, index, draws)):
        return _begin_cycle(divided, task, index)

    region = state.regions[index].with_draws(*joined(draws))
    state = _updated(state, index, positions=region.positions, potentials=region.potentials)
    is_poor = smallest_ess(draws.position) < _GOOD_ESS_PER_DRAW * draws.potential.size
    is_slow = draws.n_steps.mean() > _SLOW_STEPS
    if (is_poor or is_slow) and can_go_on:
        return _begin_cycle(_trained(state, task, index, region.positions, inverse_temperature=1.0), task, index)
    if index + 1 < len(state.regions):
        return _begin_cycle(state, task, index + 1)

    is_alone = len(state.regions) == 1
    if is_alone and task.settings.reparameterise != "always" and cost_of(draws) > _MIN_DISADVANTAGE * region.dense_cost:
        plan = dense_plan(task.settings, windows_done=-1, spent=state.spent)
        starts = state.generator().choice(region.positions, task.settings.chains)
        return begin(replace(state, factor=region.factor), plan, starts, region.dense_step_size)
    return _begin_sampling(state, task)


def _is_minor(region: Region, regions: Sequence[Region]) -> bool:
    """Return whether a region has been weighed, and has little mass."""
    largest = max(other.mode.log_mass for other in regions)
    return bool(-np.inf < region.mode.log_mass < largest + np.log(_MIN_SHARE_TO_PERFECT))


def _can_train(task: Task) -> bool:
    return may_learn(task.settings) and not task.warmup_budget.has_ended


def _begin_cycle(state: State, task: Task, index: int) -> State:
    """Plan a cycle for the region at `index`. If its map cannot be trained, only the step size adapts."""
    settings = task.settings
    region = state.regions[index]
    label = "Learning the shape" if len(state.regions) == 1 else f"Learning the shape of part {index + 1}"
    trial = SamplerPhase("step", _length(_TRIAL_PHASE, settings), label, "latent", index, 1.0, _TRIAL_TREE_DEPTH)
    training = trial._replace(
        kind="learn", inverse_temperature=_INVERSE_TEMPERATURE, max_tree_depth=_TRAINING_TREE_DEPTH
    )
    fractions = _TRAINING_PHASES if _can_train(task) else ()
    plan = [*(training._replace(length=_length(fraction, settings)) for fraction in fractions), trial]

    starts = state.generator().choice(region.positions, settings.chains)
    return begin(_updated(state, index, cycles=region.cycles + 1), plan, starts, region.step_size)


def _compile_kernel(state: State, task: Task) -> None:
    space = current_space(task.target, state, task.settings)
    with ChainRunner(space.kernel, state.chains, space.tuning, task.devices):
        pass


def _begin_sampling(state: State, task: Task) -> State:
    settings = task.settings
    rng = state.generator()
    state = replace(state, regions=tuple(weighed(task.target, state.regions, rng)))
    sampling = first_sampling_phase(settings, state.spent)
    if len(state.regions) > 1:
        mixing = SamplerPhase("mix", _length(_MIXING_PHASE, settings), "Jumping between the modes", "jumps")
        return begin_jumping(state, [mixing, sampling._replace(space="jumps")])

    (region,) = state.regions
    starts = rng.choice(region.positions, settings.chains)
    return begin(state, [sampling._replace(space="latent")], starts, region.step_size)


def _with_new_regions(state: State, task: Task, index: int, draws: Transitions) -> State | None:
    """Divide the region at `index`, if its draws show that it has parts. The first part keeps its place."""
    region = state.regions[index]
    before, after = state.regions[:index], state.regions[index + 1 :]
    settled = settled_regions(draws, state.generator())
    unknown = [new for new in settled if all(are_apart(new.positions, known.positions) for known in state.regions)]
    if unknown:
        # The region keeps the draws that it had, and forgets the examples that lie elsewhere.
        is_own = region_at([region, *unknown], region.examples.position) == 0
        kept = replace(region, examples=region.examples.where(is_own))
        regions = (*before, kept, *after, *unknown)[:MAX_MAPS]
        changed = [index, *range(len(state.regions), len(regions))]
    elif parts := lobes(region, draws):
        others = (*before, *after)
        parts = [part for part in parts if not any(are_alike(part.positions, other.positions) for other in others)]
        regions = (*before, *(parts or [region]), *after)
        changed = list(range(index, index + len(parts)))
    else:
        return None

    state = replace(state, regions=regions)
    for changed_index in changed:
        state = _trained(state, task, changed_index, regions[changed_index].positions, inverse_temperature=1.0)
    return state


def _trained(state: State, task: Task, index: int, positions: Points, inverse_temperature: float) -> State:
    """Add examples at these positions to a region's, and train its map on them all."""
    positions = thinned(positions, MAX_EXAMPLES // len(_TRAINING_PHASES))
    gradients = np.reshape([task.target(position)[1] for position in positions], positions.shape)
    is_finite = np.isfinite(gradients).all(axis=1)
    new = Examples(positions[is_finite], gradients[is_finite], np.full(is_finite.sum(), inverse_temperature))

    region = state.regions[index]
    examples = region.examples.followed_by(new)
    transport = train(region.transport, examples, state.generator())
    state = replace(state, gradients=state.gradients + len(positions))
    return _updated(state, index, examples=examples, transport=transport)


def _updated(state: State, index: int, **changes: object) -> State:
    regions = list(state.regions)
    regions[index] = replace(regions[index], **changes)  # type: ignore[arg-type]
    return replace(state, regions=tuple(regions))


def _length(fraction: float, settings: Sampler) -> int:
    return int(fraction * settings.warmup * max(1, _USUAL_CHAINS / settings.chains))
