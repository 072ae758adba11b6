"""The arguments that every command which takes a run shares."""

import argparse
from pathlib import Path


def add_run_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    parser.add_argument("run", metavar="RUN", help="a run file, or the name of a bundled run (see calib list)")
    parser.add_argument("--out", metavar="DIR", type=Path, help=f"the folder to write to (default: {default_out})")
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="change a key of the run file, as in sampler.draws=200",
    )
    parser.add_argument("--seed", metavar="N", type=int, help="the seed of all random numbers")
    parser.add_argument("--quiet", action="store_true", help="print nothing unless something is wrong")


def settings_of(arguments: argparse.Namespace) -> list[str]:
    return [*arguments.set, *([] if arguments.seed is None else [f"sampler.seed={arguments.seed}"])]
