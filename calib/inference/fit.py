"""Fit one study: sample its posterior, starting from the modes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from calib.dynamics.solve import Solver
from calib.errors import InputError
from calib.inference.accurate_sampling import SEARCH_SHARE, Start, sample_accurately
from calib.inference.monitor import Assessment, StudyMonitor
from calib.inference.solver_choice import SolverChoice
from calib.inference.whitening import target_for, whiten_walks
from calib.jit.compiler import run_in_threads
from calib.model.system import Draws
from calib.posterior.design import split_study
from calib.posterior.posterior import BATCH_SIZE, Pointwise, Positions, Posterior
from calib.progress import Progress
from calib.sampling.budget import Budget
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.diagnostics import Convergence
from calib.sampling.mode_search import CANDIDATES_PER_START
from calib.sampling.sampler import Sample
from calib.sampling.target import Target
from calib.sampling.warm_start import Mode, find_modes
from calib.study.observed import ObservedSeries
from calib.study.study import Study


@dataclass(frozen=True)
class Fit:
    """The draws from a posterior, with what is needed to check them."""

    posterior: Posterior
    sample: Sample
    solver_shift: float
    """How far solver error could move a posterior mean, in posterior standard deviations."""
    quantities: dict[str, np.ndarray]
    """Each quantity of the summary, by chain and draw."""
    convergence: dict[str, Convergence]
    seconds: float
    """The time that the fit took, not counting compilation."""
    lacked_time_for_solver: bool = False
    """Whether a finer solver was needed, but there was no time to sample again with it."""

    @property
    def positions(self) -> Positions:
        """The sampler's position at every draw, with the chains joined."""
        return self.sample.transitions.position.reshape(-1, self.posterior.design.size)


# BLAS's threads only spin on matrices this small, and on a busy machine make the search for modes ten times slower.
@threadpool_limits.wrap(limits=1, user_api="blas")
def fit(
    study: Study,
    prior: Draws,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
    *,
    parameters_only: bool = False,
) -> Fit:
    """Sample a study's posterior. The search for modes starts from the draws in `prior`.

    With `parameters_only`, no output is computed, and only the estimated parameters must converge.
    """
    settings = study.run.settings
    budget = Budget.starting_now(settings.sampler)
    progress.begin("Compiling the model")
    posterior = Posterior(*split_study(study, prior))
    candidates = finite_positions(posterior, prior)

    choice = SolverChoice(posterior, settings.solver, candidates[:BATCH_SIZE])
    starter = _StudyStarter(study, posterior, candidates, parameters_only)
    sampled = sample_accurately(starter, choice, settings.sampler, progress, checkpoint, budget)
    return Fit(
        posterior=sampled.start.posterior,
        sample=sampled.sample,
        solver_shift=sampled.solver_shift,
        quantities=sampled.assessment.quantities,
        convergence=sampled.assessment.convergence,
        seconds=sampled.sample.finished_at - budget.began_at,
        lacked_time_for_solver=sampled.lacked_time_for_solver,
    )


@dataclass(frozen=True)
class _StudyStarter:
    """Prepares one study for the sampler."""

    study: Study
    posterior: Posterior
    """With no solver chosen, and its random walks not yet whitened."""
    candidates: Positions
    """Draws from the prior."""
    parameters_only: bool

    @property
    def keeps_positions(self) -> bool:
        return not self.posterior.design.walks

    def start(self, solver: Solver) -> Start[Assessment]:
        """Compile the posterior with this solver, and whiten its random walks."""
        posterior = self.posterior.with_solver(solver)
        compile_gradient = partial(target_for, posterior)
        run_in_threads(compile_gradient, partial(self._compile_the_rest, posterior))

        posterior = whiten_walks(posterior, self.candidates)
        return Start(posterior, target_for(posterior), self._monitor(posterior))

    def why_no_start(self, posterior: Posterior) -> str:
        return _why_no_start(self.study, posterior, self.candidates[:BATCH_SIZE])

    def _monitor(self, posterior: Posterior) -> StudyMonitor:
        return StudyMonitor(self.study, posterior, parameters_only=self.parameters_only)

    def _compile_the_rest(self, posterior: Posterior) -> None:
        """Compile the programs for the outputs and the pointwise likelihood, by running each once."""
        positions = self.candidates[:BATCH_SIZE]
        self._monitor(posterior).quantities(posterior.values(positions))
        posterior.pointwise(positions)


def finite_positions(posterior: Posterior, draws: Draws) -> Positions:
    """Return the sampler's positions for the draws, leaving out any position that is not finite."""
    positions = posterior.positions(draws)
    return positions[np.isfinite(positions).all(axis=1)]


def require_modes(
    study: Study, posterior: Posterior, target: Target, candidates: Positions, rng: np.random.Generator
) -> list[Mode]:
    """Find the main modes, from one batch of starts. If none has a finite density, raise an `InputError`."""
    settings = study.run.settings.sampler
    budget = Budget.starting_now(settings).part(SEARCH_SHARE)
    modes = find_modes(target, candidates[: CANDIDATES_PER_START * settings.starts], settings.starts, rng, budget)
    if not modes:
        modes = find_modes(target, candidates, settings.starts, rng, budget)
    if not modes:
        raise InputError(_why_no_start(study, posterior, candidates[:BATCH_SIZE]))
    return modes


def _why_no_start(study: Study, posterior: Posterior, positions: Positions) -> str:
    """Explain why none of these prior draws has a finite density. If one observation is the cause, name it."""
    for observed, pointwise in zip(study.observed, posterior.pointwise(positions), strict=True):
        ever_possible = np.isfinite(pointwise.log_likelihood).any(axis=0)
        impossible_rows = np.flatnonzero(~ever_possible)
        if len(impossible_rows):
            return _why_impossible(study, observed, pointwise, impossible_rows[0])
    return (
        f"{study.run.files.run_name}: no draw from the priors has a finite density and gradient. Look for priors that "
        "make a rate or a state negative, and for the log of, or a division by, a state that is exactly 0."
    )


def _why_impossible(study: Study, observed: ObservedSeries, pointwise: Pointwise, row: int) -> str:
    """Explain why a series' fitted observation in this `row` has a likelihood of zero at every prior draw."""
    model = observed.model
    observations = observed.observations.rows(observed.observations.fitted)
    subject = f"{model.source.origin}: at every draw from the priors, {model.of}"
    when = study.clock.label(observations.end[row])

    means = pointwise.mean[:, row]
    finite_means = means[np.isfinite(means)]
    if not len(finite_means):
        return f"{subject} is not a finite number on {when}. Look for a division by 0, or the log of a negative number."

    if model.trials:
        advice = "A binomial needs a proportion, from 0 to 1."
    else:
        advice = "Make start earlier, set from to leave that observation out, or check the initial states."
    return (
        f"{subject} on {when} (typically {np.median(finite_means):.3g}) cannot give the observed "
        f"{observations.value[row]:g} under a {model.error_model.family} error distribution. {advice}"
    )
