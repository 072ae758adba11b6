"""Estimate a delay from two columns of dates in a line list, and print it as an entry of [delays]."""

import argparse
import datetime
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from calib.cli.commands import DONE, data
from calib.errors import InputError

if TYPE_CHECKING:
    from calib.study.delay_estimate import Interval

_ORIGIN = "calib delay"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the line list, its two columns of dates, and the options for reading it."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a line list, with one row for each case")
    add("--from", dest="start", metavar="C", required=True, help="the column of dates on which the delay begins")
    add("--to", dest="end", metavar="C", required=True, help="the column of dates on which it ends")
    add("--name", default="delay", help="what to call the delay, such as incubation (default: delay)")
    add("--distribution", choices=("gamma", "lognormal"), help="the family (default: the one that fits better)")
    add(
        "--as-of",
        metavar="DATE",
        type=datetime.date.fromisoformat,
        help="the day up to which the list is complete (default: the last date under --to)",
    )
    add("--where", metavar="C=V", action="append", help="keep only the rows that have the value V in column C")
    add("--exclude", metavar="C=V", action="append", help="leave out the rows that have the value V in column C")
    data.add_format_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    """Print the entry to standard output, and how it was estimated to standard error."""
    from calib.config.files import validate
    from calib.config.sources import Data
    from calib.config.toml_text import toml_key
    from calib.data.read.date_pairs import read_pairs
    from calib.data.read.dates import day_of
    from calib.study.delay_estimate import Family, estimate_delay

    keys = validate(Data, data.given_keys(arguments), _ORIGIN)
    path = Path(os.path.expanduser(arguments.file))
    as_of = arguments.as_of and float(arguments.as_of.toordinal())
    with data.naming_options(arguments):
        pairs = read_pairs(path, keys, arguments.start, arguments.end, as_of, _ORIGIN)
    try:
        families: list[Family] = [arguments.distribution] if arguments.distribution else ["gamma", "lognormal"]
        estimates = [estimate_delay(pairs.delays, pairs.room, family) for family in families]
    except InputError as error:
        raise InputError(" ".join([f"{_ORIGIN}: {error} There are {len(pairs.delays)}.", *pairs.notes])) from None
    best = max(estimates, key=lambda estimate: estimate.log_likelihood)

    lines = [*pairs.notes, f"{len(pairs.delays):,} pairs, with a plain mean of {pairs.delays.mean():.3g} days."]
    lines.append(f"Allowing for the delays that had not ended by {day_of(pairs.last_day)}:")
    for family, mean, sd, log_likelihood, _ in estimates:
        lines.append(f"  {family}: mean {_described(mean)}, sd {_described(sd)}, log likelihood {log_likelihood:.1f}")
    if best.is_unreliable:
        lines.append("Warning: most delays seem longer than the list spans, so this rests on the family's shape alone.")
    print("\n".join(lines), file=sys.stderr)

    values = f'distribution = "{best.family}", mean = {_as_prior(best.mean)}, sd = {_as_prior(best.sd)}'
    print(f"[delays]\n{toml_key(arguments.name)} = {{ {values} }}")
    return DONE


def _described(interval: "Interval") -> str:
    return f"{interval.median:.3g} (95% interval {interval.low:.3g} to {interval.high:.3g})"


def _as_prior(interval: "Interval") -> str:
    low, high = f"{interval.low:.3g}", f"{interval.high:.3g}"
    return low if low == high else f'"between({low}, {high})"'
