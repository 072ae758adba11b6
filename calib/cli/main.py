"""The `calib` command: arguments and exit status."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from calib import __version__
from calib.spec.errors import InputError, suggest

DONE, WRONG_INPUT, UNTRUSTED, INTERRUPTED = 0, 2, 3, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See {self.prog} --help.")


def build_parser() -> tuple[argparse.ArgumentParser, list[str]]:
    """The parser, and the names of its commands."""
    parser = _Parser(prog="calib", description="Bayesian calibration of epidemic models.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"epicalib {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser(
        "run",
        help="fit a model to data, forecast, and write the results and a report",
        epilog="Exit status: 0 done, 2 wrong input, 3 results written but not to be trusted, 130 interrupted.",
        allow_abbrev=False,
    )
    run.add_argument("run", metavar="RUN", help="a run file, or the name of a bundled run (see calib list)")
    run.add_argument("--out", metavar="DIR", type=Path, help="the results folder (default: results/RUN)")
    run.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="change a key of the run file, as in sampler.draws=200",
    )
    run.add_argument("--seed", metavar="N", type=int, help="the seed of all random numbers")
    run.add_argument("--strict", action="store_true", help="exit with 3 also when the model is implausible")
    run.add_argument("--quiet", action="store_true", help="print nothing unless something is wrong")

    commands.add_parser("list", help="list the bundled runs, models and priors")
    return parser, list(commands.choices)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    parser, commands = build_parser()
    try:
        if not argv[0].startswith("-") and argv[0] not in commands:
            raise InputError(f'calib: there is no command "{argv[0]}". {suggest(argv[0], commands)}')
        return _dispatch(parser.parse_args(argv))
    except InputError as error:
        print(error, file=sys.stderr)
        return WRONG_INPUT
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are untouched.", file=sys.stderr)
        return INTERRUPTED


def _dispatch(arguments: argparse.Namespace) -> int:
    # Each command imports what it needs, so that the quick ones do not wait for JAX.
    if arguments.command == "list":
        from calib.cli.listing import list_bundled

        list_bundled()
        return DONE
    from calib.cli.running import run

    settings = [*arguments.set, *([] if arguments.seed is None else [f"sampler.seed={arguments.seed}"])]
    verdict = run(arguments.run, settings, arguments.out, quiet=arguments.quiet)
    untrusted = verdict["sampling"] == "fail" or (arguments.strict and verdict["model"] == "implausible")
    return UNTRUSTED if untrusted else DONE
