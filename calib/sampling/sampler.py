"""Warm up NUTS and then sample: a fixed number of draws, or until the chains converge or a budget runs out.

The sampler works through a plan of phases, in rounds of about a second each. After each round it updates the progress
bar and offers its state to the checkpoint. At the end of each phase it decides what comes next.

If the search found several modes, each first gets a pilot run (`pilots.py`). With one mode, the dense metric is adapted
(`warmup.py`), and a map is learned if that is slow (`learning.py`). With several, each gets a map, and the chains jump
between them (`latent.py`). `stopping.py` ends the sampling.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from calib.config.schema import Sampler
from calib.progress import Progress
from calib.sampling import learning, pilots, warmup
from calib.sampling.budget import Budget, working_time
from calib.sampling.chains import ChainRunner, concatenate_draws
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.devices import choose_devices
from calib.sampling.diagnostics import FEWEST_DRAWS
from calib.sampling.display import Display
from calib.sampling.kernel import Transitions
from calib.sampling.regions import Region
from calib.sampling.shares import Labels, Modes, modes_with_jumps, modes_without_jumps, with_unexplored
from calib.sampling.spaces import Space, current_space
from calib.sampling.state import SamplerPhase, State
from calib.sampling.stopping import after_sampling
from calib.sampling.target import Target
from calib.sampling.task import ConvergenceMonitor, Task
from calib.sampling.warm_start import Mode, major_modes

_ROUND_SECONDS = 1.0
_MAX_ROUND_GROWTH = 10
_PHASE_SLACK = 1.5
"""A phase of warm-up may take this multiple of its share of the time, since the first draws are often the slowest."""


@dataclass(frozen=True)
class Sample:
    """The draws that were kept, with a record of how they were made."""

    transitions: Transitions
    step_size: float
    target_accept: float
    gradients: int
    """The number of gradients evaluated in all chains, including those for warm-up and for discarded draws."""
    ended_by: str
    """The `[sampler]` key whose budget ran out, if one did."""
    finished_at: float
    """The `working_time` of the last draw. For a resumed fit, the time spent before it was stopped is added."""
    device: str
    modes: Modes = field(default_factory=Modes)
    is_reparameterised: bool = False
    """Whether the chains moved in a learned reparameterisation."""
    discarded_draws: int = 0
    """The number of draws, in all chains, that were made after warm-up and then discarded."""
    discarded_divergences: int = 0
    """How many of those diverged."""
    warmed_up: State | None = None
    """The state as warm-up left it, from which a slightly different density can be sampled with no warm-up."""

    @property
    def mode_of_draw(self) -> Labels | None:
        return self.modes.of_draw


def sample(
    target: Target,
    modes: Sequence[Mode],
    settings: Sampler,
    rng: np.random.Generator,
    monitor: ConvergenceMonitor,
    progress: Progress,
    budget: Budget | None = None,
    *,
    checkpoint: Checkpoint | None = None,
    notes: Mapping[str, Any] | None = None,
    earlier: Sample | None = None,
) -> Sample:
    """Draw from `target` within the `budget`, with chains that start near its `modes`.

    `notes` are saved with the `checkpoint`, for the caller to rebuild the same density from. If the checkpoint holds
    a state that was saved with the same notes, sampling resumes from it, and gives the same draws as an unbroken run.
    `earlier` is a sample that the caller has discarded, and is counted as such. With no `modes`, its warm-up is used.
    """
    data_size = sum(array.size for array in jax.tree.leaves(target.data))
    settings, devices = choose_devices(settings, data_size)
    notes = dict(notes or {})
    budget = budget or Budget.starting_now(settings)

    saved = checkpoint.state_for(target, notes) if checkpoint else None
    seconds_before_resuming = max(saved.seconds - budget.spent, 0) if saved else 0.0
    task = Task(target, settings, monitor, budget.after_spending(budget.spent + seconds_before_resuming), devices)
    if saved and checkpoint and checkpoint.lacks_modes:
        saved = replace(saved, unexplored=tuple(major_modes(modes)[1:]))
    state = saved or _first_state(task, modes, rng, earlier)

    def save(state: State) -> None:
        if checkpoint:
            checkpoint.offer(notes, state)

    display = Display(progress, task.budget)
    while state.plan:
        state = _run_phase(state, task, display, save)
        finished_at = working_time()
        finished = state.phase._replace(length=state.draws_in_phase)
        state = _after_phase(state, finished, task)

    return Sample(
        transitions=state.transitions,
        step_size=state.step_size,
        target_accept=state.target_accept,
        gradients=state.gradients,
        ended_by=state.ended_by,
        finished_at=finished_at + seconds_before_resuming,
        device=devices[0].platform if devices else "cpu",
        modes=_modes_shown(state, finished),
        is_reparameterised=finished.space != "dense" and warmup.may_learn(settings),
        discarded_draws=state.discarded_draws,
        discarded_divergences=state.discarded_divergences,
        warmed_up=_ready_to_sample_again(state, finished, settings),
    )


def counting_discarded(later: Any, earlier: Sample | None) -> Any:
    """Add the work and the draws of a discarded sample to the counts of a `later` state or sample."""
    if earlier is None:
        return later
    diverging = earlier.transitions.diverging
    return replace(
        later,
        gradients=later.gradients + earlier.gradients,
        discarded_draws=later.discarded_draws + earlier.discarded_draws + diverging.size,
        discarded_divergences=later.discarded_divergences + earlier.discarded_divergences + int(diverging.sum()),
    )


def _first_state(task: Task, modes: Sequence[Mode], rng: np.random.Generator, earlier: Sample | None) -> State:
    if not modes and earlier and earlier.warmed_up:
        return counting_discarded(earlier.warmed_up, earlier)
    major = major_modes(modes)
    state = counting_discarded(warmup.initial_state(task.target, major, task.settings, rng), earlier)
    if len(modes) > 1 and warmup.can_explore(task.settings):
        return pilots.begin_pilot(replace(state, unexplored=tuple(modes)), task)
    return replace(state, unexplored=tuple(major[1:]))


def _run_phase(state: State, task: Task, display: Display, save: Callable[[State], None]) -> State:
    """Make the draws of the current phase, or as many as there is time for."""
    phase = state.phase
    display.begin_phase(state)
    space = current_space(task.target, state, task.settings)
    budget = _phase_budget(state, task)
    round_draws = 1
    with ChainRunner(space.kernel, state.chains, space.tuning, task.devices) as runner:
        while state.draws_in_phase < phase.length and not (budget.has_ended and _has_drawn(state)):
            count = min(round_draws, phase.length - state.draws_in_phase)
            started_at = working_time()
            state = replace(_run_round(state, runner, space, count), seconds=task.budget.spent)
            seconds = working_time() - started_at
            round_draws = int(np.clip(count * _ROUND_SECONDS / seconds, 1, _MAX_ROUND_GROWTH * round_draws))
            display.after_round(state, count, seconds)
            save(state)
    return state


def _has_drawn(state: State) -> bool:
    """Return whether the current phase has made a draw, and there are enough kept draws for the diagnostics."""
    in_all = sum(transitions.potential.shape[1] for transitions in state.rounds)
    return state.draws_in_phase > 0 and (state.phase.is_warmup or in_all >= FEWEST_DRAWS)


def _phase_budget(state: State, task: Task) -> Budget:
    """Share the time for warm-up among the phases that are planned and the regions that await theirs."""
    phase = state.phase
    if not phase.is_warmup:
        return task.budget
    planned = sum(later.length for later in state.plan if later.is_warmup)
    if phase.space == "latent":
        planned *= len(state.regions) - phase.region
    return task.warmup_budget.part(min(_PHASE_SLACK * phase.length / planned, 1))


def _run_round(state: State, runner: ChainRunner, space: Space, count: int) -> State:
    """Make `count` more draws in each chain."""
    chains, transitions = runner.advance(state.chains, space.tuning, state.draws_since_start, count)
    return replace(
        state,
        chains=chains,
        rounds=(*state.rounds, space.to_target(transitions)),
        draws_in_phase=state.draws_in_phase + count,
        draws_since_start=state.draws_since_start + count,
        spent=state.spent if state.phase.is_warmup else state.spent + count,
        gradients=state.gradients + int(transitions.n_steps.sum()),
    )


def _after_phase(state: State, finished: SamplerPhase, task: Task) -> State:
    """Take the finished phase off the plan, and act on its draws."""
    state = replace(state, plan=state.plan[1:], rounds=(concatenate_draws(state.rounds),), draws_in_phase=0)
    if finished.kind == "draw":
        return after_sampling(state, finished, task)
    if finished.kind == "mix":
        return replace(state, rounds=())

    state = warmup.with_common_step_size(state)
    if extended := warmup.with_extra_window(state, finished, task):
        return extended
    if finished.kind == "pilot":
        return pilots.after_pilot_window(state, finished, task)
    if finished.kind == "learn":
        return learning.after_training_phase(state, finished, task)
    if finished.space == "latent":
        return learning.after_trial(state, finished, task)

    if learning.needs_a_map(state, finished, task):
        state, _ = warmup.with_new_metric(state, keep=finished.length)
        region = Region.of(state.transitions, state.factor, state.step_size, state.generator())
        return learning.begin_learning(replace(state, regions=(region,)), task)
    return warmup.after_dense_phase(state, finished, task.settings)


def _ready_to_sample_again(state: State, last_phase: SamplerPhase, settings: Sampler) -> State:
    """Return the final state with its tuning, but without its draws and its counts."""
    sampling = last_phase._replace(length=warmup.first_sampling_phase(settings, spent=0).length)
    return replace(
        state,
        plan=(sampling,),
        rounds=(),
        spent=0,
        gradients=0,
        discarded_draws=0,
        discarded_divergences=0,
        ended_by="",
    )


def _modes_shown(state: State, last_phase: SamplerPhase) -> Modes:
    draws = state.transitions
    if last_phase.space == "jumps":
        shown = modes_with_jumps(state.regions, draws.position)
    else:
        shown = modes_without_jumps(draws)
    return with_unexplored(shown, state.unexplored, draws)
