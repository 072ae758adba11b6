"""Sample a posterior with an ODE solver that is accurate enough, starting again with a finer one if it is not."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Generic, NamedTuple, Protocol

import numpy as np

from calib.config.schema import Sampler
from calib.dynamics.solve import Solver
from calib.errors import InputError
from calib.inference.monitor import Assessed, Monitor
from calib.inference.solver_choice import SolverChoice
from calib.posterior.posterior import BATCH_SIZE, Positions, Posterior
from calib.progress import Progress
from calib.sampling.budget import Budget
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.diagnostics import MAX_DIVERGENT_SHARE
from calib.sampling.mode_search import follow_modes, search_modes
from calib.sampling.numpyro_nuts import sample_with_numpyro
from calib.sampling.regions import thinned
from calib.sampling.sampler import Sample, counting_discarded, sample
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode, draw_near_mode, major_modes
from calib.study.random_streams import Stream, generator

SEARCH_SHARE = 0.25
"""The search for modes may take this fraction of the time that is left."""
_MAX_SHIFT_TO_FOLLOW = 1.0
"""The search for modes and warm-up are repeated with a new solver if the old one's error was more than this many sd."""


@dataclass(frozen=True)
class Start(Generic[Assessed]):
    """All that the sampler needs, for one solver."""

    posterior: Posterior
    target: Target
    monitor: Monitor[Assessed]


class Starter(Protocol[Assessed]):
    """One study, or several places fitted jointly."""

    @property
    def candidates(self) -> Positions:
        """The points from which the search for modes may start."""

    @property
    def keeps_positions(self) -> bool:
        """Whether a position stands for the same values with any solver."""

    def start(self, solver: Solver) -> Start[Assessed]:
        """Compile the posterior with this solver."""

    def why_no_start(self, posterior: Posterior) -> str:
        """Explain why none of the candidates has a finite density."""


class Sampled(NamedTuple, Generic[Assessed]):
    """The draws, and the start that they were made from."""

    start: Start[Assessed]
    sample: Sample
    solver_shift: float
    assessment: Assessed
    lacked_time_for_solver: bool


def sample_accurately(
    starter: Starter[Assessed],
    choice: SolverChoice,
    settings: Sampler,
    progress: Progress,
    checkpoint: Checkpoint | None,
    budget: Budget,
) -> Sampled[Assessed]:
    """Find the modes, choose the solver there, sample, and check the solver again at the draws."""
    search = partial(_find_modes, starter, settings, progress)
    rng = generator(settings.seed, Stream.SAMPLER)
    if checkpoint and checkpoint.saved:
        # A saved fit has chosen its solver already, and another choice would lose its draws.
        notes = checkpoint.saved.notes
        choice.solver = Solver.from_notes(notes)
        start = _start(starter, choice)
        modes = search(start, [], rng, budget) if checkpoint.lacks_modes else []
    else:
        start, modes = _start_at_modes(starter, choice, search, rng, budget, only_finer=False)
        notes = asdict(choice.solver)

    earlier = None
    while True:
        arguments = (start.target, modes, settings, rng, start.monitor, progress, budget)
        if settings.engine == "numpyro":
            drawn = counting_discarded(sample_with_numpyro(*arguments), earlier)
        else:
            drawn = sample(*arguments, checkpoint=checkpoint, notes=notes, earlier=earlier)
        budget = budget.after_spending(max(budget.spent, drawn.finished_at - budget.began_at))

        progress.begin("Checking the draws")
        positions = drawn.transitions.position.reshape(-1, start.target.size)
        previous = choice.solver
        often_diverges = drawn.transitions.diverging.mean() > MAX_DIVERGENT_SHARE and not budget.has_ended
        shift, solver_changed = choice.verify(positions, start.target, often_diverges=often_diverges)
        keeps_warmup = (
            solver_changed
            and drawn.warmed_up is not None
            and _stay_valid(thinned(positions, BATCH_SIZE), starter, choice, previous)
        )
        # Without the time to sample again, these draws and a finding about the solver say more than fewer draws would.
        if not solver_changed or budget.left < _seconds_to_sample_again(drawn, budget, keeps_warmup=keeps_warmup):
            return Sampled(start, drawn, shift, start.monitor.assess(drawn.transitions.position), solver_changed)

        # What follows depends on the solver and the draws alone, so that a resumed fit goes on as an unbroken one does.
        rng = generator(settings.seed, Stream.SAMPLER)
        if keeps_warmup:
            start, modes = _start(starter, choice), []
        else:
            start, modes = _start_at_modes(starter, choice, search, rng, budget, only_finer=True)
        earlier, notes = drawn, asdict(choice.solver)


def _seconds_to_sample_again(drawn: Sample, budget: Budget, *, keeps_warmup: bool) -> float:
    """Estimate the time that a new sample needs. A finer solver typically takes twice as long."""
    share_of_gradients = drawn.transitions.n_steps.sum() / drawn.gradients
    return budget.spent * (min(2 * share_of_gradients, 1) if keeps_warmup else 1)


def _start(starter: Starter[Assessed], choice: SolverChoice) -> Start[Assessed]:
    start = starter.start(choice.solver)
    choice.posterior = start.posterior
    return start


def _start_at_modes(
    starter: Starter[Assessed],
    choice: SolverChoice,
    search: Callable[..., list[Mode]],
    rng: np.random.Generator,
    budget: Budget,
    *,
    only_finer: bool,
) -> tuple[Start[Assessed], list[Mode]]:
    """Find the modes and revise the solver there, until it stays the same."""
    modes: list[Mode] = []
    while True:
        start = _start(starter, choice)
        modes = search(start, modes, rng, budget)
        major = major_modes(modes)
        near_modes = np.array([draw_near_mode(start.target, major[i % len(major)], rng) for i in range(BATCH_SIZE)])
        previous = choice.solver
        if not choice.revise(near_modes, only_finer=only_finer, target=start.target):
            return start, modes
        # The first choice may go to a cheaper solver. Later ones only go finer, so that the loop ends.
        only_finer = True
        if not _stay_valid(near_modes, starter, choice, previous):
            modes = []


def _stay_valid(positions: Positions, starter: Starter[Assessed], choice: SolverChoice, previous: Solver) -> bool:
    """Return whether positions in the posterior with the `previous` solver are still in it with the new one."""
    return starter.keeps_positions and choice.shift(positions, previous) < _MAX_SHIFT_TO_FOLLOW


def _find_modes(
    starter: Starter[Assessed],
    settings: Sampler,
    progress: Progress,
    start: Start[Assessed],
    earlier: list[Mode],
    rng: np.random.Generator,
    budget: Budget,
) -> list[Mode]:
    """Follow the modes that an `earlier` solver gave, or else search. Raise an `InputError` if there is no start."""
    progress.begin("Finding the modes")
    budget = budget.part(SEARCH_SHARE)
    candidates = starter.candidates
    parameter_count = len(start.posterior.design.unknowns)
    modes = follow_modes(start.target, candidates, earlier, rng, budget) if earlier else []
    modes = modes or search_modes(start.target, candidates, parameter_count, settings.starts, rng, budget)
    if not modes:
        raise InputError(starter.why_no_start(start.posterior))
    return modes
