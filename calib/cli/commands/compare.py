"""Rank fits of the same data by leave-one-out cross-validation."""

import argparse
from pathlib import Path

from calib.cli.commands import DONE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="two or more results folders")


def execute(arguments: argparse.Namespace) -> int:
    from calib.cli.terminal import print_comparison
    from calib.results.comparison import compare
    from calib.results.folder import read_folder

    distinct = {folder.resolve(): folder for folder in arguments.folders}
    print_comparison(compare({str(folder): read_folder(folder) for folder in distinct.values()}))
    return DONE
