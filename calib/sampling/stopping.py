"""Decide, after each phase of kept draws, whether to stop, to draw more, or to tune again."""

from dataclasses import replace

import numpy as np

from calib.sampling.diagnostics import MAX_R_HAT, MIN_ESS
from calib.sampling.latent import MAX_MAPS
from calib.sampling.learning import begin_learning
from calib.sampling.regions import Region, joined, region_at
from calib.sampling.shares import largest_share_error, modes_with_jumps
from calib.sampling.splitting import settled_regions
from calib.sampling.state import SamplerPhase, State
from calib.sampling.task import Task
from calib.sampling.warmup import can_explore, first_sampling_phase, may_learn, min_draws, with_new_metric

_ESS_MARGIN = 1.2
"""Further draws aim at this multiple of the effective sample size that was asked for."""
_MIN_EXTENSION = 0.5
_MAX_EXTENSION = 2
"""The limits on the number of further draws, as multiples of the number so far."""
_SHARE_ERROR = 0.01
"""Sampling goes on until the Monte Carlo standard error of each mode's share is at most this."""

_MAX_RETUNINGS = 2
_RETUNING_DRAWS = 200
_POOR_R_HAT = 1.05
_POOR_ESS = MIN_ESS / 4
"""At an R-hat as high as that, or an effective sample size below this, the sampler is tuned again."""
_HOPELESS_R_HAT = 1.5
"""Above this R-hat, a sampler that cannot be tuned again gives up."""


def after_sampling(state: State, finished: SamplerPhase, task: Task) -> State:
    """Plan what follows the `finished` phase. The plan arrives empty, and is left empty to stop."""
    settings = task.settings
    draws_kept = state.transitions.potential.shape[1]
    if settings.draws:
        return replace(state, ended_by="draws" if draws_kept >= settings.draws else "max_minutes")

    draws_left = settings.max_draws - state.spent

    def extended(count: int) -> State:
        return replace(state, plan=(finished._replace(length=min(max(count, 1), draws_left)),))

    if draws_kept < min_draws(settings) and draws_left and not task.budget.has_ended:
        return extended(min_draws(settings) - draws_kept)

    worst = task.monitor.worst_convergence(state.transitions.position)
    ess = min(worst.ess_bulk, worst.ess_tail)
    # The effective sample size grows in proportion to the number of draws, and a variance falls in proportion.
    shortfall = max(settings.ess / max(ess, 1), (_share_error(state, finished) / _SHARE_ERROR) ** 2)
    if shortfall <= 1 and worst.r_hat <= MAX_R_HAT:
        return state
    if not draws_left:
        return replace(state, ended_by="max_draws")
    if task.budget.has_ended:
        return replace(state, ended_by="max_minutes")

    mixes_poorly = worst.r_hat >= _POOR_R_HAT or ess < _POOR_ESS
    if mixes_poorly and state.retunings < _MAX_RETUNINGS and draws_left >= 2 * draws_kept and _has_time(task):
        return _retuned(state, finished, task)
    if state.retunings == _MAX_RETUNINGS and worst.r_hat > _HOPELESS_R_HAT:
        return state
    return extended(further_draws(draws_kept, shortfall))


def further_draws(draws_kept: int, shortfall: float) -> int:
    """Return how many more draws each chain should make, if it seems to need `shortfall` times as many as it has."""
    return int(draws_kept * np.clip(_ESS_MARGIN * shortfall - 1, _MIN_EXTENSION, _MAX_EXTENSION))


def _has_time(task: Task) -> bool:
    """Return whether there is time to do again all that has been done so far."""
    return task.budget.left > task.budget.spent


def _share_error(state: State, finished: SamplerPhase) -> float:
    if finished.space != "jumps":
        return 0.0
    labels = modes_with_jumps(state.regions, state.transitions.position).of_draw
    return 0.0 if labels is None else largest_share_error(labels)


def _retuned(state: State, finished: SamplerPhase, task: Task) -> State:
    """Learn from the draws so far, and plan to sample afresh.

    Those draws are discarded and counted, so that all that are kept come from one fixed kernel.
    """
    settings = task.settings
    draws = state.transitions
    state = replace(
        state,
        retunings=state.retunings + 1,
        discarded_draws=state.discarded_draws + draws.diverging.size,
        discarded_divergences=state.discarded_divergences + int(draws.diverging.sum()),
    )
    regions = _regions_shown(state, finished) if can_explore(settings) else []
    if len(regions) > 1 or (regions and (may_learn(settings) or finished.space != "dense")):
        return begin_learning(replace(state, regions=tuple(regions)), task)

    state, _ = with_new_metric(state, keep=1)
    retuning = SamplerPhase("step", _RETUNING_DRAWS, "Tuning again")
    return replace(state, plan=(retuning, first_sampling_phase(settings, state.spent)))


def _regions_shown(state: State, finished: SamplerPhase) -> list[Region]:
    """Return the regions that the kept draws lie in, each with those draws."""
    draws = state.transitions
    if finished.space == "jumps":
        labels = region_at(state.regions, draws.position)
        return [
            region.with_draws(draws.position[labels == index], draws.potential[labels == index])
            for index, region in enumerate(state.regions)
        ]

    if settled := settled_regions(draws, state.generator()):
        return settled[:MAX_MAPS]
    if finished.space == "latent":
        return [state.regions[0].with_draws(*joined(draws))]
    return [Region.of(draws, state.factor, state.step_size, state.generator())]
