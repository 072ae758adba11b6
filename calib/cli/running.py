"""The command `run`."""

import time
from collections.abc import Sequence
from pathlib import Path

from calib.series.study import prepare
from calib.spec.run import load_run


def run(name: str, settings: Sequence[str], out: Path | None, *, quiet: bool) -> dict[str, str]:
    """Gives the verdict. All input is checked before JAX is imported."""
    began = time.perf_counter()
    study = prepare(load_run(name, settings))
    folder = out or Path("results") / study.run.name

    from calib.cli.terminal import ProgressBar, print_summary
    from calib.results.folder import check_folder, write_folder

    check_folder(folder)
    with ProgressBar(quiet=quiet) as progress:
        progress.begin("Loading")
        from calib.compiler import configure_process

        configure_process()
        from calib.pipeline import run_study
        from calib.report.page import render

        result = run_study(study, progress)
        progress.begin("Drawing the report")
        pages = render(result)
        result.record["seconds"]["total"] = time.perf_counter() - began
        write_folder(folder, result, pages)
    print_summary(result, folder, quiet=quiet)
    return result.verdict
