"""Show how a data file is read, by printing one series as date,value lines, oldest first."""

import argparse
import contextlib
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from calib.cli.commands import DONE
from calib.errors import InputError

_ORIGIN = "calib data"
_OPTION_HINTS = {
    "censored": "--censored TEXT=RANGE",
    "dayfirst": "--dayfirst or --monthfirst",
    "where": "--where C=V",
    "exclude": "--exclude C=V",
}
"""How an error names the option for a key, where the option's bare name would not be enough."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the data file and the options for reading it."""
    add_reading_arguments(parser, default_column="the only column of numbers")


def add_reading_arguments(parser: argparse.ArgumentParser, *, default_column: str) -> None:
    """Add the data file, and the options that stand for keys of `[data]`. `calib init` takes them too."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV, TSV, Excel, JSON or Parquet file, which may be in a gzip or zip")
    add("--column", metavar="C", help=f"the column to read, or arithmetic on columns (default: {default_column})")
    add("--time", metavar="C", action="append", help="the column of dates; give it twice for a year and a week column")
    add("--where", metavar="C=V", action="append", help="keep only the rows that have the value V in column C")
    add("--exclude", metavar="C=V", action="append", help="leave out the rows that have the value V in column C")
    add("--sum-over", metavar="C", action="append", help="sum over the values of column C, such as regions or ages")
    add("--count", action="store_true", default=None, help="count the rows of a line list, where each is one case")
    add("--weight", metavar="C", help="with --count: the column that says how many cases each row stands for")
    add("--version", metavar="C", help="the column with the date of each row's release; the latest is read")
    add("--report-time", metavar="C", help="the column with the date on which each row became known; rows add up")
    add_format_arguments(parser)
    add("--censored", metavar="TEXT=RANGE", action="append", help="the values that a mark hides, such as '*=1-4'")
    add("--rolling", metavar="N", type=int, help="each value is the sum of N days")
    add("--rolling-mean", metavar="N", type=int, help="each value is the mean of N days")
    add(
        "--missing-parts",
        metavar="RULE",
        help="what to do if a part of a sum is missing: missing (so is the sum), zero, or last (use its last value)",
    )
    add(
        "--repeats",
        metavar="RULE",
        help="what to do if rows give different values for one date: refuse, first, last or sum",
    )
    add("--negatives", metavar="RULE", help="keep: a negative part of a sum, such as -99, is a real value")
    add("--dumps", metavar="RULE", help="keep: an outlying part of a sum, such as 9999, is a real value")


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how a file is written."""
    add = parser.add_argument
    add("--sheet", metavar="S", help="the sheet of a workbook, or the table of a JSON file")

    order = parser.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_true", default=None, help="read 03/04/2020 as 3 April")
    order.add_argument(
        "--monthfirst", action="store_false", default=None, dest="dayfirst", help="read 03/04/2020 as 4 March"
    )
    add(
        "--dates",
        metavar="HOW",
        help="how times are written: iso_weeks, mmwr_weeks, week_starts, months, numbers, or a pattern such as "
        "%%y-%%m-%%d",
    )

    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the file's text encoding, such as cp1250")
    add("--missing", metavar="TEXT", action="append", help="text that marks a missing value, such as -99")


def given_keys(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given, as keys of `[data]`."""
    from calib.config.sources import Data

    keys = {key: value for key, value in vars(arguments).items() if key in Data.model_fields and value is not None}
    for key in ("where", "exclude"):
        if key in keys:
            keys[key] = _labels_by_column(keys[key], option=f"--{key}")
    if "censored" in keys:
        keys["censored"] = dict(map(_mark_and_range, keys["censored"]))
    return keys


def _mark_and_range(pair: str) -> tuple[str, str]:
    """Parse one TEXT=RANGE argument. An = after < or > belongs to that sign."""
    parts = re.split("(?<![<>])=", pair, maxsplit=1)
    if len(parts) == 1:
        raise InputError(f"--censored {pair}: write TEXT=RANGE, such as '*=1-4'.")
    return parts[0], parts[1]


def _labels_by_column(pairs: list[str], *, option: str) -> dict[str, list[str]]:
    """Parse the COLUMN=VALUE arguments of an option that may be repeated."""
    labels: dict[str, list[str]] = {}
    for pair in pairs:
        header, equals_sign, label = pair.partition("=")
        if not equals_sign:
            raise InputError(f"{option} {pair}: write COLUMN=VALUE, such as country=Italy.")
        labels.setdefault(header.strip(), []).append(label)
    return labels


@contextlib.contextmanager
def naming_options(arguments: argparse.Namespace) -> Iterator[None]:
    """Add the matching command-line options to any error that advises setting a key of a run file.

    The keys are recognised in the message by their TOML form, `key = `.
    """
    try:
        yield
    except InputError as error:
        mentioned = dict.fromkeys(re.findall(r"\b(\w+) = ", str(error)))
        options = [_option_for(key) for key in mentioned if key in vars(arguments) and key != "file"]
        if not options:
            raise
        raise InputError(f"{error} On the command line, use {', '.join(options)}.") from None


def _option_for(key: str) -> str:
    return _OPTION_HINTS.get(key, f"--{key.replace('_', '-')}")


def execute(arguments: argparse.Namespace) -> int:
    """Print the series to standard output, and any notes on reading it to standard error."""
    from calib.config.files import validate
    from calib.config.sources import Data, read_source
    from calib.data.read.censoring import interval_text
    from calib.data.read.dates import day_of
    from calib.data.read.series import read_series

    keys = validate(Data, given_keys(arguments), _ORIGIN)
    with naming_options(arguments):
        source = read_source(keys, Data(), arguments.column, "", Path(), _ORIGIN)
        series = read_series(source)
    for note in series.notes:
        print(note, file=sys.stderr)

    lines = ["date,value"]
    for row, time in enumerate(series.times):
        time_text = day_of(time) if series.dated else _number_text(time)
        if series.bounds is not None and not math.isnan(series.bounds.lower[row]):
            value_text = interval_text(series.bounds.lower[row], series.bounds.upper[row])
        else:
            value_text = _number_text(series.values[row])
        lines.append(f"{time_text},{value_text}")
    print("\n".join(lines))
    return DONE


def _number_text(value: float) -> str:
    """Write a number for a CSV cell, which is empty for a missing value."""
    if math.isnan(value):
        return ""
    return f"{value + 0.0:.15g}"  # Adding 0.0 turns -0.0 into 0.0.
