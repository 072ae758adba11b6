"""Fit a model to data, forecast, run the scenarios, and write the results and a report."""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING

from calib.cli.commands import exit_status
from calib.cli.options import add_executor_arguments, add_run_arguments, load_run_or_places
from calib.errors import InputError

if TYPE_CHECKING:
    from calib.report.progress_bar import ProgressBar
    from calib.results.result import Result
    from calib.study.study import Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Define the arguments of `calib run`."""
    add_run_arguments(parser, "results/RUN")
    parser.add_argument("--strict", action="store_true", help="also exit with 3 if the model is implausible")
    parser.add_argument(
        "--resume",
        action="store_true",
        help="continue a stopped fit from its checkpoint, or skip the places that are finished",
    )
    add_executor_arguments(parser)
    parser.epilog = "Exit status: 0 done, 2 wrong input, 3 results written but not to be trusted, 130 interrupted."


def execute(arguments: argparse.Namespace) -> int:
    """Fit the run, or each of its places, and return the exit status."""
    start_time = time.perf_counter()
    from calib.study.places import Places
    from calib.study.study import build_study

    run = load_run_or_places(arguments)
    if isinstance(run, Places):
        from calib.cli.places import run_places

        return run_places(run, arguments)

    if arguments.scheduler is not None:
        raise InputError(
            "--scheduler: a cluster is for many fits, and this run has only one. Remove the option, or set by under "
            "[data] to fit many places."
        )
    study = build_study(run)
    folder = arguments.out or Path("results") / study.run.name

    from calib.cli.terminal import print_summary
    from calib.report.progress_bar import ProgressBar
    from calib.results.lock import lock_folder

    with lock_folder(folder), ProgressBar(quiet=arguments.quiet) as progress:
        result = _fit_and_write(study, folder, progress, start_time, resume=arguments.resume)
    print_summary(result, folder, quiet=arguments.quiet)
    return exit_status(result.verdict, strict=arguments.strict)


def _fit_and_write(
    study: "Study", folder: Path, progress: "ProgressBar", start_time: float, *, resume: bool
) -> "Result":
    """Fit a study and write its results folder. The checkpoint is kept until the results are written."""
    # JAX is slow to import, so it is imported only now that all input has been checked.
    progress.begin("Loading")
    from calib.jit.compiler import configure_process

    configure_process()
    from calib.report.page import render
    from calib.results.folder import write_folder
    from calib.results.result import with_total_seconds
    from calib.sampling.numpyro_nuts import NO_CHECKPOINTS
    from calib.workflows.run import checkpoint_of, run_study

    checkpoint = checkpoint_of(study, folder, resume=resume)
    if resume and study.run.settings.sampler.engine == "numpyro":
        progress.tell(NO_CHECKPOINTS)
    elif resume and not checkpoint.saved:
        progress.tell("There is no checkpoint to resume, so the fit starts from the beginning.")
    elif checkpoint.path.exists() and not checkpoint.saved:
        progress.tell("This replaces the checkpoint of a stopped fit. With --resume, that fit would continue.")

    try:
        result = run_study(study, progress, checkpoint)
        progress.begin("Drawing the report")
        pages = render(result)
        total_seconds = time.perf_counter() - start_time
        write_folder(folder, with_total_seconds(result, total_seconds), pages)
    except KeyboardInterrupt:
        checkpoint.flush()
        if checkpoint.path.exists():
            progress.tell("The fit so far is saved: --resume goes on from it.")
        raise
    checkpoint.remove()
    return result
