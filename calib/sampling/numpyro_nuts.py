"""Sample with NumPyro's NUTS, as a second opinion on the package's own sampler.

The transitions and the warm-up are NumPyro's: each chain adapts its own step size and dense mass matrix. This module
only starts the chains and decides when to stop. It never restarts, jumps between modes or saves a checkpoint.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from calib.config.schema import Sampler
from calib.progress import Progress
from calib.sampling.budget import Budget, working_time
from calib.sampling.diagnostics import FEWEST_DRAWS, MAX_R_HAT
from calib.sampling.kernel import Transitions
from calib.sampling.numpyro_chain import Draw, NumpyroChain, as_transitions
from calib.sampling.sampler import Sample
from calib.sampling.shares import modes_without_jumps, with_unexplored
from calib.sampling.stopping import further_draws
from calib.sampling.target import Target
from calib.sampling.task import ConvergenceMonitor
from calib.sampling.warm_start import Mode, draw_near_mode, major_modes
from calib.sampling.warmup import min_draws

NO_CHECKPOINTS = 'With engine = "numpyro" no checkpoint is saved, so the fit starts from the beginning.'
"""What to tell a user who asks to resume."""

_WARMUP_SHARE = 0.7
"""Warm-up is cut short once it has used this much of the budget, so that there is time to draw."""
_TRIAL_DRAWS = 250
"""The effective sample size is first measured after this many draws in each chain, so that it can be shown."""
_HOPELESS_R_HAT = 1.5
"""Above this R-hat the chains have settled apart, and more draws will not bring them together."""
_SECONDS_BETWEEN_ESTIMATES = 1.0


class _Drawn(NamedTuple):
    transitions: Transitions
    ended_by: str
    """The `[sampler]` key whose budget ran out, if one did."""


def sample_with_numpyro(
    target: Target,
    modes: Sequence[Mode],
    settings: Sampler,
    rng: np.random.Generator,
    monitor: ConvergenceMonitor,
    progress: Progress,
    budget: Budget,
) -> Sample:
    """Draw from `target` within the `budget`, with chains that start spread over its `modes`."""
    progress.begin("Compiling NumPyro's sampler")
    modes = major_modes(modes)
    starts = [draw_near_mode(target, modes[chain % len(modes)], rng) for chain in range(settings.chains)]
    chains = [NumpyroChain(target, modes[0], settings, start, rng) for start in starts]

    progress.begin("Warming up", settings.warmup * settings.chains)
    _advance(chains, NumpyroChain.warm_up, settings.warmup, budget.part(_WARMUP_SHARE), progress)
    for chain in chains:
        chain.end_warmup()

    transitions, ended_by = _draw(chains, settings, monitor, progress, budget)
    kept = transitions.diverging.shape[1]
    discarded: list[Draw] = [draw for chain in chains for draw in chain.draws[kept:]]
    return Sample(
        transitions=transitions,
        step_size=float(np.median([chain.step_size for chain in chains])),
        target_accept=settings.target_accept,
        gradients=sum(chain.gradients for chain in chains),
        ended_by=ended_by,
        finished_at=working_time(),
        device="cpu",
        modes=with_unexplored(modes_without_jumps(transitions), modes[1:], transitions),
        discarded_draws=len(discarded),
        discarded_divergences=sum(draw.diverging for draw in discarded),
    )


def _draw(
    chains: Sequence[NumpyroChain], settings: Sampler, monitor: ConvergenceMonitor, progress: Progress, budget: Budget
) -> _Drawn:
    """Make the number of draws that the run asks for, or else draw until the chains converge or a budget runs out."""
    first_draws = max(min_draws(settings), FEWEST_DRAWS)
    wanted = settings.draws or min(_TRIAL_DRAWS, first_draws, settings.max_draws)
    made = 0
    ess = None
    while True:
        progress.begin("Sampling", (wanted - made) * settings.chains)
        _advance(chains, NumpyroChain.draw, wanted - made, budget, progress, ess)
        for chain in chains:
            while len(chain.draws) < FEWEST_DRAWS:
                chain.draw()

        # When the time runs out, some chains are ahead. All are cut to the length of the shortest.
        made = min(len(chain.draws) for chain in chains)
        transitions = as_transitions([chain.draws[:made] for chain in chains])
        if settings.draws:
            return _Drawn(transitions, "draws" if made == wanted else "max_minutes")

        worst = monitor.worst_convergence(transitions.position)
        ess = min(worst.ess_bulk, worst.ess_tail)
        has_converged = ess >= settings.ess and worst.r_hat <= MAX_R_HAT
        if made >= first_draws and (has_converged or worst.r_hat > _HOPELESS_R_HAT):
            return _Drawn(transitions, "")
        if made >= settings.max_draws:
            return _Drawn(transitions, "max_draws")
        if budget.has_ended:
            return _Drawn(transitions, "max_minutes")

        # The effective sample size grows in proportion to the number of draws.
        wanted = min(max(made + further_draws(made, settings.ess / max(ess, 1)), first_draws), settings.max_draws)


def _advance(
    chains: Sequence[NumpyroChain],
    transition: Callable[[NumpyroChain], None],
    count: int,
    budget: Budget,
    progress: Progress,
    ess: float | None = None,
) -> None:
    """Make `count` transitions in each chain, on a thread of its own. A chain stops early if the `budget` ends."""
    is_abandoned = threading.Event()
    made = [0] * len(chains)
    began_at = working_time()

    def run(index: int) -> None:
        while made[index] < count and not budget.has_ended and not is_abandoned.is_set():
            transition(chains[index])
            made[index] += 1
            progress.advance(1)

    progress.estimate(ess=ess, seconds_left=None)
    with ThreadPoolExecutor(len(chains)) as pool:
        try:
            futures = [pool.submit(run, index) for index in range(len(chains))]
            while wait(futures, timeout=_SECONDS_BETWEEN_ESTIMATES).not_done:
                slowest = max(min(made), 1)
                seconds_needed = (working_time() - began_at) * (count - slowest) / slowest
                progress.estimate(ess=ess, seconds_left=max(min(seconds_needed, budget.left), 0.0))
            for future in futures:
                future.result()
        finally:
            # After Ctrl-C, leaving the pool waits for its threads.
            is_abandoned.set()
