"""Sample a posterior with an ODE solver that is accurate enough, starting again with a finer one if it is not."""

from dataclasses import asdict, dataclass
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
from calib.sampling.mode_search import follow_modes, search_modes
from calib.sampling.numpyro_nuts import sample_with_numpyro
from calib.sampling.sampler import Sample, counting_discarded, sample
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode, draw_near_mode, major_modes
from calib.study.random_streams import Stream, generator

SEARCH_SHARE = 0.25
"""The search for modes may take this fraction of the time that is left."""
_MAX_SHIFT_TO_FOLLOW = 1.0
"""The search for modes is repeated with a new solver if the old one's error was more than this many sd."""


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


def sample_accurately(
    starter: Starter[Assessed],
    choice: SolverChoice,
    settings: Sampler,
    progress: Progress,
    checkpoint: Checkpoint | None,
    budget: Budget,
) -> Sampled[Assessed]:
    """Find the modes, choose the solver there, sample, and check the solver again at the draws."""
    saved = checkpoint.saved if checkpoint else None
    if saved:
        choice.solver = Solver.from_notes(saved.notes)
    # The first choice may go to a cheaper solver. Later ones only go finer, so that the loop ends.
    only_finer = bool(saved)
    earlier = None
    modes: list[Mode] = []

    while True:
        rng = generator(settings.seed, Stream.SAMPLER)
        start = starter.start(choice.solver)
        target = start.target
        choice.posterior = start.posterior
        if not saved or (checkpoint and checkpoint.lacks_modes):
            progress.begin("Finding the modes")
            modes = _find_modes(starter, start, modes, settings, rng, budget.part(SEARCH_SHARE))

        # A saved fit has chosen its solver already, and another choice would lose its draws.
        if not saved:
            major = major_modes(modes)
            near_modes = np.array([draw_near_mode(target, major[i % len(major)], rng) for i in range(BATCH_SIZE)])
            previous = choice.solver
            solver_changed = choice.revise(near_modes, only_finer=only_finer, target=target)
            only_finer = True
            if solver_changed:
                modes = modes if choice.shift(near_modes, previous) < _MAX_SHIFT_TO_FOLLOW else []
                continue

        notes = saved.notes if saved else asdict(choice.solver)
        arguments = (target, modes, settings, rng, start.monitor, progress, budget)
        if settings.engine == "numpyro":
            drawn = counting_discarded(sample_with_numpyro(*arguments), earlier)
        else:
            drawn = sample(*arguments, checkpoint=checkpoint, notes=notes, earlier=earlier)
        budget = budget.after_spending(max(budget.spent, drawn.finished_at - budget.began_at))

        progress.begin("Checking the draws")
        positions = drawn.transitions.position.reshape(-1, target.size)
        shift, solver_changed = choice.verify(positions, target)
        # Without the time to sample again, these draws and a finding about the solver say more than fewer draws would.
        if not solver_changed or budget.left < budget.spent:
            return Sampled(start, drawn, shift, start.monitor.assess(drawn.transitions.position))
        # A resumed fit has no modes to follow, and must go on as an unbroken one does.
        saved, earlier, modes = None, drawn, []


def _find_modes(
    starter: Starter[Assessed],
    start: Start[Assessed],
    earlier: list[Mode],
    settings: Sampler,
    rng: np.random.Generator,
    budget: Budget,
) -> list[Mode]:
    """Follow the modes that an `earlier` solver gave, or else search. Raise an `InputError` if there is no start."""
    candidates = starter.candidates
    parameter_count = len(start.posterior.design.unknowns)
    modes = follow_modes(start.target, candidates, earlier, rng, budget) if earlier else []
    modes = modes or search_modes(start.target, candidates, parameter_count, settings.starts, rng, budget)
    if not modes:
        raise InputError(starter.why_no_start(start.posterior))
    return modes
