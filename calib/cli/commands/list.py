"""List the bundled runs, models, priors and diseases."""

import argparse
import tomllib
from pathlib import Path

from calib.cli.commands import DONE
from calib.config.bundled import bundled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing, because this command takes no arguments."""


def execute(arguments: argparse.Namespace) -> int:
    """Print the name and title of each bundled file, and of each disease."""
    from calib.config.diseases import diseases

    for kind in ("runs", "models", "priors"):
        print(f"{kind.capitalize()}:")
        for name, path in bundled(kind).items():
            print(f"  {name:<22}{_title(kind, path)}")
    print("Diseases:")
    for name, disease in diseases().items():
        print(f"  {name:<22}{disease.title}")
    print("\nTry: calib run india-recurrence")
    return DONE


def _title(kind: str, path: Path) -> str:
    """Read a bundled file's title. A priors file has none, so its opening comment is used."""
    text = path.read_text(encoding="utf-8")
    if kind == "priors":
        first_line, _, _ = text.partition("\n")
        return first_line.lstrip("# ")
    return tomllib.loads(text)["title"]
