"""Warm up NUTS and then sample: a fixed number of draws, or until the chains converge or a budget runs out.

The sampler works through a plan of phases, in rounds of about a second each. After each round it updates the progress
bar and offers its state to the checkpoint. At the end of each phase it decides what comes next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Int

from calib.config.schema import Sampler
from calib.progress import Progress
from calib.sampling.budget import working_time
from calib.sampling.chains import ChainRunner, concatenate_draws
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.devices import choose_devices
from calib.sampling.diagnostics import MAX_DIVERGENT_SHARE, MAX_R_HAT, Convergence
from calib.sampling.kernel import Transitions, Tuning
from calib.sampling.metric import ByDraw
from calib.sampling.state import SamplerPhase, State
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode
from calib.sampling.warmup import TRIAL_DRAWS, after_adaptation, initial_state, sampling_phase, with_new_metric

_ROUND_SECONDS = 1.0
_FIRST_ROUND_DRAWS = 10
_MAX_ROUND_GROWTH = 20

_ENOUGH_DRAWS_IN_ALL = 4000
_ENOUGH_DRAWS_PER_CHAIN = 1000
"""Convergence is first judged when either this or `_ENOUGH_DRAWS_IN_ALL` is reached."""
_ESS_MARGIN = 1.2
"""Further draws aim at this multiple of the effective sample size that was asked for."""
_MIN_EXTENSION = 0.5
_MAX_EXTENSION = 2
"""The limits on the number of further draws, as multiples of the number so far."""

_RETUNING_DRAWS = 200
_CAUTIOUS_ACCEPT = 0.99
_CHEAP_GRADIENTS = 200_000
"""At first, a single divergence restarts sampling with smaller steps. Once `target_accept` reaches `_CAUTIOUS_ACCEPT`,
or this many gradients have been evaluated, sampling restarts only if enough transitions diverge to fail the check."""
_MAX_ACCEPT = 0.999
_REJECTION_DIVISOR = 3
"""Each restart for divergences divides the gap between `target_accept` and 1 by this."""
_POOR_R_HAT = 1.05
"""At this R-hat or above, the sampler is tuned again, once."""
_HOPELESS_R_HAT = 1.5
"""Above this R-hat, a sampler that has already been tuned again gives up."""


class ConvergenceMonitor(Protocol):
    """Judges the draws by the quantities that the caller will report, which the sampler does not know."""

    def worst_convergence(self, positions: ByDraw) -> Convergence:
        """Return the lowest effective sample sizes and the highest R-hat of any quantity."""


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
    mode_of_draw: Int[np.ndarray, "chain draw"] | None = None
    """The mode that each draw lies in, numbered from 0 by falling share. None unless the chains jumped between modes."""
    is_reparameterised: bool = False
    """Whether the chains moved in a learned reparameterisation."""
    discarded_draws: int = 0
    """The number of draws, in all chains, that were made after warm-up and then discarded."""
    discarded_divergences: int = 0
    """How many of those diverged."""


def sample(
    target: Target,
    modes: Sequence[Mode],
    settings: Sampler,
    rng: np.random.Generator,
    monitor: ConvergenceMonitor,
    progress: Progress,
    *,
    checkpoint: Checkpoint | None = None,
    notes: Mapping[str, Any] | None = None,
) -> Sample:
    """Draw from `target`, with chains that start near its `modes`.

    `notes` are saved with the `checkpoint`, for the caller to rebuild the same density from. If the checkpoint holds
    a state that was saved with the same notes, sampling resumes from it, and gives the same draws as an unbroken run.
    """
    data_size = sum(array.size for array in jax.tree.leaves(target.data))
    settings, devices = choose_devices(settings, data_size)
    notes = dict(notes or {})

    state = checkpoint.state_for(target, notes) if checkpoint else None
    if state is None:
        state = initial_state(target, modes, settings, rng)

    seconds_before_resuming = state.seconds
    finished_at = working_time()
    round_draws = _FIRST_ROUND_DRAWS
    previous_phase = None
    with ChainRunner(target, state.chains, _tuning(state, settings), devices) as runner:
        while state.plan:
            started_at = working_time()
            if _needs_new_progress_bar(state, previous_phase):
                progress.begin(state.phase.label, _draws_left_in_progress_bar(state) * settings.chains)
            previous_phase = state.phase

            count = min(round_draws, state.phase.length - state.draws_in_phase)
            if count == 0:
                state = _finish_phase(state, settings, monitor)
                continue

            state = _run_round(state, runner, settings, count)
            finished_at = working_time()
            state = replace(state, seconds=state.seconds + finished_at - started_at)
            draws_in_a_round = count * _ROUND_SECONDS / (finished_at - started_at)
            round_draws = int(np.clip(draws_in_a_round, 1, _MAX_ROUND_GROWTH * round_draws))

            progress.advance(count * settings.chains)
            if checkpoint:
                checkpoint.offer(notes, state)

    return Sample(
        transitions=state.transitions,
        step_size=state.step_size,
        target_accept=state.target_accept,
        gradients=state.gradients,
        ended_by=state.ended_by,
        finished_at=finished_at + seconds_before_resuming,
        device=devices[0].platform if devices else "cpu",
    )


def _needs_new_progress_bar(state: State, previous_phase: SamplerPhase | None) -> bool:
    """Return whether a bar begins here. Consecutive adapting phases share one, and each sampling phase has its own."""
    if previous_phase is None:
        return True
    if state.phase.adapts:
        return not previous_phase.adapts
    return state.draws_in_phase == 0


def _draws_left_in_progress_bar(state: State) -> int:
    """Return the number of draws that each chain has yet to make in the phases that share the current bar."""
    planned = sum(phase.length for phase in state.plan if phase.adapts == state.phase.adapts)
    return planned - state.draws_in_phase


def _tuning(state: State, settings: Sampler) -> Tuning:
    return Tuning(
        factor=state.factor,
        target_accept=np.float64(state.target_accept),
        adapting=np.bool_(bool(state.plan) and state.phase.adapts),
        max_tree_depth=np.int64(settings.max_tree_depth),
    )


def _run_round(state: State, runner: ChainRunner, settings: Sampler, count: int) -> State:
    """Make `count` more draws in each chain."""
    chains, transitions = runner.advance(state.chains, _tuning(state, settings), state.draws_since_start, count)
    return replace(
        state,
        chains=chains,
        rounds=(*state.rounds, transitions),
        draws_in_phase=state.draws_in_phase + count,
        draws_since_start=state.draws_since_start + count,
        spent=state.spent if state.phase.adapts else state.spent + count,
        gradients=state.gradients + int(transitions.n_steps.sum()),
    )


def _finish_phase(state: State, settings: Sampler, monitor: ConvergenceMonitor) -> State:
    """Take the finished phase off the plan, and act on its draws."""
    finished = state.phase
    state = replace(state, plan=state.plan[1:], rounds=(concatenate_draws(state.rounds),), draws_in_phase=0)
    if finished.adapts:
        return after_adaptation(state, finished, settings)
    if settings.draws:
        return replace(state, ended_by="draws")
    return _plan_after_sampling(state, settings, monitor)


def _plan_after_sampling(state: State, settings: Sampler, monitor: ConvergenceMonitor) -> State:
    """Decide whether to stop, to draw more, or to tune again. The plan arrives empty, and is left empty to stop."""
    draws_kept = state.transitions.potential.shape[1]
    min_draws = min(_ENOUGH_DRAWS_IN_ALL // settings.chains, _ENOUGH_DRAWS_PER_CHAIN)
    draws_left = settings.max_draws - state.spent
    has_time = state.seconds < 60 * settings.max_minutes
    can_restart = has_time and draws_left >= 2 * max(draws_kept, min_draws)

    if can_restart and _needs_smaller_steps(state):
        target_accept = min(1 - (1 - state.target_accept) / _REJECTION_DIVISOR, _MAX_ACCEPT)
        return _restart(replace(state, target_accept=target_accept), "Taking smaller steps", draws_left)
    if draws_kept < min_draws and draws_left and has_time:
        return _extend(state, min_draws - draws_kept, draws_left)

    worst = monitor.worst_convergence(state.transitions.position)
    ess = min(worst.ess_bulk, worst.ess_tail)
    if ess >= settings.ess and worst.r_hat <= MAX_R_HAT:
        return state
    if not draws_left:
        return replace(state, ended_by="max_draws")
    if not has_time:
        return replace(state, ended_by="max_minutes")
    if state.retuned and worst.r_hat > _HOPELESS_R_HAT:
        return state

    if state.retuned or not can_restart or worst.r_hat < _POOR_R_HAT:
        # The effective sample size grows in proportion to the number of draws.
        extension = np.clip(_ESS_MARGIN * settings.ess / max(ess, 1) - 1, _MIN_EXTENSION, _MAX_EXTENSION)
        return _extend(state, int(draws_kept * extension), draws_left)
    return _restart(replace(state, retuned=True), "Tuning again", draws_left)


def _needs_smaller_steps(state: State) -> bool:
    """Return whether too many transitions diverge, and `target_accept` can still be raised."""
    restart_is_cheap = state.target_accept < _CAUTIOUS_ACCEPT and state.gradients < _CHEAP_GRADIENTS
    allowed_proportion = 0 if restart_is_cheap else MAX_DIVERGENT_SHARE
    return state.target_accept < _MAX_ACCEPT and state.transitions.diverging.mean() > allowed_proportion


def _extend(state: State, count: int, draws_left: int) -> State:
    """Plan `count` more draws in each chain, or as many as the budget allows."""
    return replace(state, plan=(sampling_phase(min(count, draws_left)),))


def _restart(state: State, label: str, draws_left: int) -> State:
    """Estimate the metric from the draws so far, and plan to adapt the step size and sample afresh.

    The draws so far are discarded, so that all those that are kept come from one fixed kernel.
    """
    state, _ = with_new_metric(state, keep=1)
    retuning = SamplerPhase(kind="step", length=_RETUNING_DRAWS, label=label)
    return replace(state, plan=(retuning, sampling_phase(min(TRIAL_DRAWS, draws_left))))
