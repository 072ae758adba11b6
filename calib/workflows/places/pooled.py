"""Fit all places jointly, and make each place's result from the joint posterior."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib.checks.sampling_checks import check_modes
from calib.config.toml_text import as_toml
from calib.dynamics.solve import Solver
from calib.errors import InputError
from calib.inference.fit import Fit
from calib.inference.joint_fit import JointFit, SeparateOptimum, fit_jointly, join_places, optimise_separately
from calib.inference.monitor import Assessment
from calib.jit.compiler import compile_seconds, configure_process
from calib.parallel.executor import Executor, Failure
from calib.posterior.design import split_study
from calib.posterior.posterior import Posterior
from calib.progress import Progress
from calib.results.folder import CHECKPOINT
from calib.sampling.budget import working_time
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.numpyro_nuts import NO_CHECKPOINTS
from calib.sampling.sampler import Sample
from calib.study.padding import with_padding
from calib.study.places import Place
from calib.study.study import Study
from calib.workflows.places.files import PlaceFiles, files_of
from calib.workflows.places.pool import Pool
from calib.workflows.places.survey import Survey
from calib.workflows.record import Pooling
from calib.workflows.run import Stopwatch, make_result, prior_draws


class _PlacePart(NamedTuple):
    """The part of the joint fit that a worker needs to make one place's result."""

    study: Study
    assessment: Assessment
    """The place's own draws and quantities, with the convergence diagnostics of all places."""
    sample: Sample
    """The joint sample, without its positions and gradients, which are large."""
    solver: Solver
    solver_shift: float
    lacked_time_for_solver: bool
    pooling: Pooling
    with_report: bool


def fit_pooled(
    survey: Survey,
    pending: Sequence[Place],
    folder: Path,
    executor: Executor,
    progress: Progress,
    *,
    with_report: bool,
    resume: bool,
) -> Iterator[tuple[Place, PlaceFiles | Failure]]:
    """Fit all places jointly, and yield the files of each `pending` place, or the reason why a place has none.

    The fit runs in this process. The places' results are then made on the executor.
    """
    configure_process()
    places = survey.places
    pool = survey.pool
    assert pool is not None
    started_at = working_time()
    compile_seconds_before = compile_seconds()
    checkpoint = _open_checkpoint(survey, folder, resume=resume)

    is_legacy = checkpoint.saved is not None and Solver.from_notes(checkpoint.saved.notes).is_legacy
    optima = yield from _optimise_each_place(survey, pool, progress, is_legacy=is_legacy)
    if len(optima) < 2:
        raise InputError(f"{places.file}: [pool]: fewer than two places can be fitted. Fix the errors listed above.")
    members = [place for place in survey.fingerprints if place.name in optima]
    other_places = len(optima) - 1
    studies = {place.name: with_padding(pool.study(places, place, other_places), survey.padding) for place in members}

    if resume and studies[members[0].name].run.settings.sampler.engine == "numpyro":
        progress.tell(NO_CHECKPOINTS)
    fitted = _sample_jointly(pool, optima, studies, progress, checkpoint)
    pooling = Pooling(
        common=pool.common,
        run_text=as_toml(places.document),
        seconds={
            "compile": compile_seconds() - compile_seconds_before,
            "sampling": fitted.whole.sample.finished_at - started_at,
        },
        modes=fitted.whole.sample.modes.number,
        findings=list(check_modes(fitted.whole)),
    )

    pending = [place for place in pending if place.name in optima]
    progress.begin("Making each place's results", len(pending))
    parts = (_part_for(fitted, place.name, studies[place.name], pooling, with_report=with_report) for place in pending)
    for index, outcome in executor.map(_make_place_files, parts):
        yield pending[index], outcome
    checkpoint.remove()


def _open_checkpoint(survey: Survey, folder: Path, *, resume: bool) -> Checkpoint:
    """Return the joint fit's checkpoint, which is valid only for this run and for every place's present data."""
    first_place = next(iter(survey.fingerprints))
    run = survey.places.run(first_place)
    data_digests = {place.name: digest for place, digest in survey.input_digests.items()}
    identity = {**run.documents, "run": survey.places.document, "data": data_digests}
    return Checkpoint(folder / CHECKPOINT, identity, run.settings.sampler.checkpoint_seconds, resume=resume)


def _optimise_each_place(
    survey: Survey, pool: Pool, progress: Progress, *, is_legacy: bool
) -> Generator[tuple[Place, Failure], None, dict[str, SeparateOptimum]]:
    """Find each place's mode separately. Yield each failure as it happens, and return the optima by place name."""
    optima = {}
    progress.begin("Finding each place's mode", len(survey.fingerprints))
    for place in survey.fingerprints:
        try:
            study = with_padding(survey.places.study(place), survey.padding)
            optima[place.name] = optimise_separately(study, [*pool.shared, *pool.partial], is_legacy=is_legacy)
        except InputError as error:
            yield place, Failure(str(error))
        progress.advance(1)
    return optima


def _sample_jointly(
    pool: Pool,
    optima: dict[str, SeparateOptimum],
    studies: dict[str, Study],
    progress: Progress,
    checkpoint: Checkpoint,
) -> JointFit:
    """Sample the joint posterior. The checkpoint is saved at the end, and also if the user interrupts."""
    first_study = next(iter(studies.values()))
    joint = join_places(optima, pool.shared, pool.partial, first_study)
    try:
        fitted = fit_jointly(joint, optima, studies, progress, checkpoint)
    except KeyboardInterrupt:
        checkpoint.flush()
        if checkpoint.path.exists():
            progress.tell("The joint fit so far is saved. Use --resume to continue from it.")
        raise
    checkpoint.flush()
    return fitted


def _part_for(fitted: JointFit, place: str, study: Study, pooling: Pooling, *, with_report: bool) -> _PlacePart:
    """Take one place's part of the joint fit. If any place's draws have not converged, none can be trusted."""
    whole = fitted.whole
    transitions = whole.sample.transitions._replace(position=None, gradient=None)
    return _PlacePart(
        study=study,
        assessment=fitted.places[place]._replace(convergence=fitted.convergence_for(place)),
        # The modes are points of the joint posterior. Any finding about them is in `pooling`.
        sample=replace(
            whole.sample, transitions=transitions, modes=whole.sample.modes._replace(found=()), warmed_up=None
        ),
        solver=whole.posterior.design.solver,
        solver_shift=whole.solver_shift,
        lacked_time_for_solver=whole.lacked_time_for_solver,
        pooling=pooling,
        with_report=with_report,
    )


def _make_place_files(part: _PlacePart) -> PlaceFiles:
    """Make a place's result, as if its draws had come from a fit of that place alone."""
    stopwatch = Stopwatch()
    prior = prior_draws(part.study)
    plain_study = replace(part.study, reparameterisations={})
    posterior = Posterior(*split_study(plain_study, prior)).with_solver(part.solver)

    transitions = part.sample.transitions
    chains_by_draws = transitions.energy.shape
    positions = np.reshape(posterior.positions(part.assessment.draws), (*chains_by_draws, -1))
    fitted = Fit(
        posterior=posterior,
        sample=replace(part.sample, transitions=transitions._replace(position=positions)),
        solver_shift=part.solver_shift,
        lacked_time_for_solver=part.lacked_time_for_solver,
        quantities=part.assessment.quantities,
        convergence=part.assessment.convergence,
        seconds=part.pooling.seconds["sampling"],
    )
    result = make_result(part.study, prior, fitted, Progress(), stopwatch, pooling=part.pooling)
    return files_of(result, with_report=part.with_report)
