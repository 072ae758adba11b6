"""Warm up, then draw: as many draws as were asked for, or until the checks pass or the budget ends."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from calib.progress import Progress
from calib.sampling.chains import Chains, join
from calib.sampling.diagnostics import MAX_DIVERGENT_SHARE, MAX_R_HAT, Convergence
from calib.sampling.kernel import Transitions
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode, scatter
from calib.spec.schema import Sampler

Diagnose = Callable[[Float[np.ndarray, "chain draw unknown"]], Convergence]

_TRIAL_DRAWS = 250
"""Divergences are first looked for after this many draws in each chain, so that little is thrown away."""
_LEAST_DRAWS = 1000
_RETUNING_DRAWS = 200
_CAUTIOUS_ACCEPT, _CHEAP_GRADIENTS = 0.99, 200_000
"""Past this target, or this much work, steps shrink further only for enough divergences to fail."""
_HIGHEST_ACCEPT = 0.999
_POOR_R_HAT, _HOPELESS_R_HAT = 1.05, 1.5


@dataclass(frozen=True)
class Sample:
    transitions: Transitions
    step_size: float
    target_accept: float
    gradients: int
    """In all, with warm-up and with draws that were thrown away."""
    ended_by: str
    """The `[sampler]` key whose budget ran out, if one did."""


def sample(
    target: Target,
    modes: Sequence[Mode],
    settings: Sampler,
    rng: np.random.Generator,
    diagnose: Diagnose,
    progress: Progress,
) -> Sample:
    """The chains start spread over the `modes`, so that any which cannot cross between them disagree."""
    starts = [scatter(target, modes[chain % len(modes)], rng) for chain in range(settings.chains)]
    progress.begin("Compiling the sampler")
    chains = Chains(target, starts, modes[0].factor, settings.max_tree_depth, rng)
    chains.target_accept, chains.on_draws = settings.target_accept, progress.advance
    deadline = time.monotonic() + 60 * settings.max_minutes
    progress.begin("Warming up", settings.chains * settings.warmup)
    chains.warm_up(settings.warmup)
    if settings.draws is None:
        made, ended_by = _until_passing(chains, settings, deadline, diagnose, progress)
    else:
        progress.begin("Sampling", settings.chains * settings.draws)
        made, ended_by = chains.draw(settings.draws), "draws"
    return Sample(made, chains.step_size, chains.target_accept, chains.gradients, ended_by)


def _until_passing(
    chains: Chains, settings: Sampler, deadline: float, diagnose: Diagnose, progress: Progress
) -> tuple[Transitions, str]:
    """Draws made before a change of step or metric are thrown away, so those kept come from one fixed kernel."""
    kept: list[Transitions] = []
    left, count, relearned = settings.max_draws, _TRIAL_DRAWS, False
    while True:
        count = min(count, left)
        progress.begin("Sampling", settings.chains * count)
        kept = [made := join([*kept, chains.draw(count)])]
        left, length = left - count, made.potential.shape[1]
        in_time = time.monotonic() < deadline
        can_restart = in_time and left >= max(2 * length, 2 * _LEAST_DRAWS)
        smaller_steps = can_restart and _diverges(made, chains)
        if not smaller_steps:
            if length < _LEAST_DRAWS and left and in_time:
                count = _LEAST_DRAWS - length
                continue
            ess_bulk, ess_tail, r_hat = diagnose(made.position)
            ess = min(ess_bulk, ess_tail)
            if ess >= settings.ess and r_hat <= MAX_R_HAT:
                return made, ""
            if not left or not in_time:
                return made, "max_minutes" if left else "max_draws"
            if relearned and r_hat > _HOPELESS_R_HAT:
                return made, ""
            if relearned or not can_restart or r_hat < _POOR_R_HAT:
                count = int(length * np.clip(1.2 * settings.ess / max(ess, 1) - 1, 0.5, 2))
                continue
            relearned = True
        else:
            chains.target_accept = min(1 - (1 - chains.target_accept) / 3, _HIGHEST_ACCEPT)
        progress.begin("Taking smaller steps" if smaller_steps else "Tuning again", settings.chains * _RETUNING_DRAWS)
        chains.learn_metric(made)
        chains.tune_step(_RETUNING_DRAWS)
        kept, count = [], _TRIAL_DRAWS


def _diverges(made: Transitions, chains: Chains) -> bool:
    thorough = chains.target_accept < _CAUTIOUS_ACCEPT and chains.gradients < _CHEAP_GRADIENTS
    return chains.target_accept < _HIGHEST_ACCEPT and made.diverging.mean() > (0 if thorough else MAX_DIVERGENT_SHARE)
