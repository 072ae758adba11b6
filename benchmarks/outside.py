"""Fit published problems with every default, and print each one's verdict, cost and error as a Markdown table.

    python benchmarks/outside.py --problems FOLDER [NAME ...] [--seeds 1 2 3] [--set KEY=VALUE] [--keep DIR]

FOLDER has a folder for each problem, with a run.toml. A problem may also have reference.csv (a summary of reference
draws), published-mode.csv (the same, for one mode) or nominal.toml (best-fit values). Errors of means are in the
reference's standard deviations, and those of the 2.5% and 97.5% quantiles in combined Monte Carlo standard errors
(MCSE). The exit status is 1 if any fit does not pass.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
# So that it also runs as a script in a checkout where the package is not installed.
sys.path.insert(0, str(ROOT))

from benchmarks.outside_references import against_reference  # noqa: E402
from calib.jit.compiler import configure_process  # noqa: E402
from calib.results.folder import read_folder  # noqa: E402
from calib.results.record import fit_diagnostics  # noqa: E402
from calib.results.result import Result  # noqa: E402

COLUMNS = (
    "Problem",
    "Seed",
    "Sampling",
    "Seconds",
    "Without compiling",
    "Gradients",
    "Smallest ESS",
    "Divergences",
    "Modes",
    "Against the reference",
)
WROTE_RESULTS = (0, 3)
"""The exit statuses of a run that wrote its folder."""


class Row(NamedTuple):
    cells: list[str]
    passed: bool


def measure(problem: Path, seed: int, settings: list[str], out: Path, timeout: float) -> Row:
    """Run `calib run` on a problem in a process of its own, and return its row of the table."""
    command = [sys.executable, "-m", "calib", "run", str(problem / "run.toml"), "--out", str(out), "--quiet"]
    command += ["--seed", str(seed), *(f"--set={setting}" for setting in settings)]
    began = time.perf_counter()
    try:
        process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=timeout, check=False)
    except subprocess.TimeoutExpired:
        return Row([problem.name, str(seed), "stopped", f"over {timeout:.0f}"], passed=False)
    seconds = time.perf_counter() - began

    if process.returncode not in WROTE_RESULTS:
        print(process.stderr, file=sys.stderr)
        return Row([problem.name, str(seed), f"exit status {process.returncode}", f"{seconds:.0f}"], passed=False)

    result = read_folder(out)
    diagnostics = fit_diagnostics(result.record)
    cells = [
        problem.name,
        str(seed),
        sampling_verdict(result),
        f"{seconds:.0f}",
        f"{seconds - result.record['seconds']['compile']:.0f}",
        f"{diagnostics['gradients']:,}",
        f"{min(diagnostics['min_ess_bulk'], diagnostics['min_ess_tail']):,.0f}",
        f"{diagnostics['divergences']:,}",
        str(diagnostics["modes"]),
        against_reference(problem, result),
    ]
    return Row(cells, passed=result.verdict["sampling"] == "pass")


def sampling_verdict(result: Result) -> str:
    """Return the verdict on the sampling, with the codes of the findings that failed it."""
    codes = dict.fromkeys(finding["code"] for finding in result.findings if finding["severity"] == "fail")
    return f"{result.verdict['sampling']} ({', '.join(codes)})" if codes else result.verdict["sampling"]


def print_row(cells: list[str]) -> None:
    padded = cells + [""] * (len(COLUMNS) - len(cells))
    print(f"| {' | '.join(padded)} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the problems to fit (default: all)")
    parser.add_argument("--problems", type=Path, required=True, metavar="FOLDER", help="the folder of the problems")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], metavar="N", help="the seeds (default: 1)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="passed on to calib run")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep each results folder, as DIR/NAME-SEED")
    parser.add_argument("--timeout", type=float, default=1800, metavar="SECONDS", help="stop a fit after this long")
    arguments = parser.parse_args()

    problems = {path.parent.name: path.parent for path in sorted(arguments.problems.resolve().glob("*/run.toml"))}
    if not problems:
        parser.error(f"no folder in {arguments.problems} has a run.toml")
    unknown = [name for name in arguments.names if name not in problems]
    if unknown:
        parser.error(f"there is no problem {unknown[0]}. There are: {', '.join(problems)}")
    configure_process()

    print_row(list(COLUMNS))
    print_row(["---"] * len(COLUMNS))
    all_passed = True
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.keep or Path(temporary)).resolve()
        for name in arguments.names or problems:
            for seed in arguments.seeds:
                row = measure(problems[name], seed, arguments.set, folder / f"{name}-{seed}", arguments.timeout)
                print_row(row.cells)
                all_passed &= row.passed
    return int(not all_passed)


if __name__ == "__main__":
    sys.exit(main())
