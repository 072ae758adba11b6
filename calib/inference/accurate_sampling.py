"""Sample a posterior with an ODE solver that is accurate enough, starting again with a finer one if it is not."""

from dataclasses import asdict, dataclass
from typing import Generic, NamedTuple, Protocol

import numpy as np

from calib.config.schema import Sampler
from calib.dynamics.solve import Solver
from calib.inference.monitor import Assessed, Monitor
from calib.inference.solver_choice import SolverChoice
from calib.posterior.posterior import BATCH_SIZE, Posterior
from calib.progress import Progress
from calib.sampling.budget import Budget
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.numpyro_nuts import sample_with_numpyro
from calib.sampling.sampler import Sample, counting_discarded, sample
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode, draw_near_mode, major_modes
from calib.study.random_streams import Stream, generator

SEARCH_SHARE = 0.25
"""The search for modes may take this fraction of the time that is left."""


@dataclass(frozen=True)
class Start(Generic[Assessed]):
    """All that the sampler needs, for one solver."""

    posterior: Posterior
    target: Target
    modes: list[Mode]
    monitor: Monitor[Assessed]


class Starter(Protocol[Assessed]):
    """One study, or several places fitted jointly."""

    def start(self, solver: Solver, rng: np.random.Generator, budget: Budget) -> Start[Assessed]:
        """Compile the posterior with this solver, and find its modes within the `budget`."""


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
        choice.solver = Solver(**saved.notes)
    # The first choice may go to a cheaper solver. Later ones only go finer, so that the loop ends.
    only_finer = bool(saved)
    earlier = None

    while True:
        # Each pass depends on the solver alone, so that a resumed fit can begin with the pass that it was in.
        rng = generator(settings.seed, Stream.SAMPLER)
        start = starter.start(choice.solver, rng, budget.part(SEARCH_SHARE))
        target = start.target
        choice.posterior = start.posterior

        modes = major_modes(start.modes)
        near_modes = np.array([draw_near_mode(target, modes[i % len(modes)], rng) for i in range(BATCH_SIZE)])
        # A saved fit has chosen its solver already, and another choice would lose its draws.
        solver_changed = not saved and choice.revise(near_modes, only_finer=only_finer, target=target)
        only_finer = True
        if solver_changed:
            continue

        notes = saved.notes if saved else asdict(choice.solver)
        arguments = (target, start.modes, settings, rng, start.monitor, progress, budget)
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
        saved, earlier = None, drawn
