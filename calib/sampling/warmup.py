"""Start the chains, plan their warm-up, and update the step size and the dense metric after each phase of it.

As in Stan, the metric is estimated in windows of growing length, and a last phase adapts only the step size. Here all
chains share one metric and one step size, and the first metric comes from the Laplace approximation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.config.schema import Sampler
from calib.limits import TREE_DEPTH
from calib.sampling import dual_averaging
from calib.sampling.kernel import Chain
from calib.sampling.metric import largest_rescaling, metric_update
from calib.sampling.state import SamplerPhase, State
from calib.sampling.target import Target
from calib.sampling.task import Task
from calib.sampling.warm_start import Mode, draw_near_mode

_ENOUGH_DRAWS_IN_ALL = 4000
_ENOUGH_DRAWS_PER_CHAIN = 1000
"""Convergence is first judged when either this or `_ENOUGH_DRAWS_IN_ALL` is reached."""
_METRIC_WINDOWS = (0.1, 0.15, 0.25, 0.3)
"""The length of each window that estimates the metric, as a fraction of warm-up. The rest adapts the step size."""
_STABLE_METRIC = 1.25
"""A metric that changes by less than this factor in every direction needs no further windows."""
_METRIC_FAR_OFF = 8
"""A metric that changes by more than this factor in the first window is likely to be far off still."""
_EXTRA_WINDOW = 0.05
"""The length of a window that is added for that reason, as a fraction of warm-up."""
_MAX_EXTRA_WINDOWS = 40
_MIN_WARMUP_TO_EXPLORE = 100
_WINDOW_TREE_DEPTH = 7
"""Where a map may be learned, the windows need no longer trajectories: a posterior that wants them will get a map."""


def initial_state(target: Target, modes: Sequence[Mode], settings: Sampler, rng: np.random.Generator) -> State:
    """Return the state before the first draw.

    The chains start spread over the `modes`, so that chains which cannot cross between modes will disagree.
    """
    positions = np.array([draw_near_mode(target, modes[chain % len(modes)], rng) for chain in range(settings.chains)])
    seeds = rng.integers(2**64, size=settings.chains, dtype=np.uint64)
    step_size = first_step_size(target.size)
    return State(
        chains=Chain(position=positions, seed=seeds, averaging=dual_averaging.start(step_size, settings.chains)),
        factor=modes[0].factor,
        step_size=step_size,
        target_accept=settings.target_accept,
        plan=dense_plan(settings),
    )


def first_step_size(size: int) -> float:
    """For a whitened normal density, the best step size falls as the fourth root of the dimension."""
    return 0.5 * size**-0.25


def can_explore(settings: Sampler) -> bool:
    """Return whether warm-up is long enough to explore modes and to learn maps."""
    return settings.warmup >= _MIN_WARMUP_TO_EXPLORE


def may_learn(settings: Sampler) -> bool:
    return settings.reparameterise != "never" and can_explore(settings)


def metric_windows(settings: Sampler) -> list[SamplerPhase]:
    """Return the phases that estimate the dense metric."""
    depth = _WINDOW_TREE_DEPTH if may_learn(settings) else TREE_DEPTH
    lengths = [int(fraction * settings.warmup) for fraction in _METRIC_WINDOWS]
    return [SamplerPhase("metric", length, "Warming up", max_tree_depth=depth) for length in lengths]


def dense_plan(settings: Sampler, *, windows_done: int = 0, spent: int = 0) -> tuple[SamplerPhase, ...]:
    """Return the phases of warm-up with the dense metric and the first phase of sampling, without any of length 0."""
    windows = metric_windows(settings)
    step = SamplerPhase("step", settings.warmup - sum(window.length for window in windows), "Warming up")
    phases = [*windows[windows_done:], step, first_sampling_phase(settings, spent)]
    return tuple(phase for phase in phases if phase.length)


def min_draws(settings: Sampler) -> int:
    """Return the number of draws in each chain at which convergence is first judged."""
    return min(_ENOUGH_DRAWS_IN_ALL // settings.chains, _ENOUGH_DRAWS_PER_CHAIN)


def first_sampling_phase(settings: Sampler, spent: int) -> SamplerPhase:
    """Return the phase that follows warm-up, when `spent` draws in each chain have been discarded."""
    return SamplerPhase("draw", settings.draws or min(min_draws(settings), settings.max_draws - spent), "Sampling")


def with_extra_window(state: State, finished: SamplerPhase, task: Task) -> State | None:
    """Plan another short window, if the `finished` one was short too and shows that the metric was far off.

    A mode can be much narrower than the bulk of the posterior, as in the neck of a funnel. Chains that leave it only
    diffuse under a fixed metric, but spread exponentially under one that is updated often and forgets earlier draws.
    """
    settings = task.settings
    is_early = finished.kind in ("pilot", "metric") and finished.length <= metric_windows(settings)[0].length
    is_allowed = can_explore(settings) and state.extra_windows < _MAX_EXTRA_WINDOWS and not task.pilot_budget.has_ended
    if not (is_early and is_allowed):
        return None
    state, rescaling = with_new_metric(state, keep=1)
    if rescaling <= _METRIC_FAR_OFF:
        return None
    extra = finished._replace(length=int(_EXTRA_WINDOW * settings.warmup))
    return replace(state, plan=(extra, *state.plan), rounds=(), extra_windows=state.extra_windows + 1)


def after_dense_phase(state: State, finished: SamplerPhase, settings: Sampler) -> State:
    """Adopt a new metric, if the `finished` phase was a window for that."""
    if finished.kind == "step":
        return replace(state, rounds=())

    state, rescaling = with_new_metric(state, keep=finished.length)
    may_shorten_warmup = "warmup" not in settings.model_fields_set
    if rescaling < _STABLE_METRIC and may_shorten_warmup:
        return replace(state, plan=tuple(phase for phase in state.plan if phase.kind != "metric"))
    return state


def with_new_metric(state: State, keep: int) -> tuple[State, float]:
    """Estimate the metric again. Return the new state, and the largest factor by which any direction was rescaled.

    The last `keep` draws of each chain stay in the state, and contribute to the next estimate too.
    """
    transitions = state.transitions
    whitened_positions = transitions.position @ np.linalg.inv(state.factor).T
    update = metric_update(whitened_positions, transitions.gradient)

    kept = transitions.last(keep)
    kept = kept._replace(gradient=kept.gradient @ update)
    return replace(state, factor=state.factor @ update, rounds=(kept,)), largest_rescaling(update)


def with_common_step_size(state: State) -> State:
    """Give every chain the median of their adapted step sizes, and restart the dual averaging from it."""
    log_steps = dual_averaging.unpack(state.chains.averaging).log_step_mean
    step_size = float(np.exp(np.median(log_steps)))
    chains = state.chains._replace(averaging=dual_averaging.start(step_size, len(log_steps)))
    return replace(state, step_size=step_size, chains=chains)
