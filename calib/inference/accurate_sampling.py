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
from calib.sampling.sampler import Sample, sample
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode, draw_near_mode
from calib.study.random_streams import Stream, generator


@dataclass(frozen=True)
class Start(Generic[Assessed]):
    """All that the sampler needs, for one solver."""

    posterior: Posterior
    target: Target
    modes: list[Mode]
    monitor: Monitor[Assessed]


class Starter(Protocol[Assessed]):
    """One study, or several places fitted jointly."""

    def start(self, solver: Solver, rng: np.random.Generator) -> Start[Assessed]:
        """Compile the posterior with this solver, and find its modes."""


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
) -> Sampled[Assessed]:
    """Find the modes, choose the solver there, sample, and check the solver again at the draws."""
    # The first choice may go to a cheaper solver. Later ones only go finer, so that the loop ends.
    only_finer = False
    if checkpoint and checkpoint.saved:
        choice.solver = Solver(**checkpoint.saved.notes)
        only_finer = True

    while True:
        # Each pass depends on the solver alone, so that a resumed fit can begin with the pass that it was in.
        rng = generator(settings.seed, Stream.SAMPLER)
        start = starter.start(choice.solver, rng)
        target = start.target
        choice.posterior = start.posterior

        near_modes = np.array(
            [draw_near_mode(target, start.modes[i % len(start.modes)], rng) for i in range(BATCH_SIZE)]
        )
        solver_changed = choice.revise(near_modes, only_finer=only_finer, target=target)
        only_finer = True
        if solver_changed:
            continue

        notes = asdict(choice.solver)
        arguments = (target, start.modes, settings, rng, start.monitor, progress)
        if settings.engine == "numpyro":
            drawn = sample_with_numpyro(*arguments, Budget.starting_now(settings))
        else:
            drawn = sample(*arguments, checkpoint=checkpoint, notes=notes)

        progress.begin("Checking the draws")
        positions = drawn.transitions.position.reshape(-1, target.size)
        shift, solver_changed = choice.verify(positions, target)
        if not solver_changed:
            return Sampled(start, drawn, shift, start.monitor.assess(drawn.transitions.position))
