"""Read the folder of a run of many places, which has a folder for each place, and combine their tables."""

import csv
import io
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from calib.config.files import display_path
from calib.errors import InputError
from calib.results.folder import ADDED_TABLES, as_spreadsheet_text, read_folder
from calib.results.record import PlaceEntry, PlacesRecord, RunRecord
from calib.results.result import Result

COMBINED = ("summary", "scenarios", "trajectories", "forecast", "increments", "weekly", "contrasts", "nowcast")
"""The tables that are also written for all places together."""
_TABLES_FOR_INDEX = ("summary", "trajectories", "forecast", "increments", "reports", "sensitivity")


def folder_of(folder: Path, name: str) -> Path:
    """Return the path of a place's folder, given that of the whole run and the name of the place's folder."""
    return folder / "places" / name


def fitted_entries(record: PlacesRecord) -> list[PlaceEntry]:
    """Return the entries of the places that have a result."""
    return [entry for entry in record["places"] if "error" not in entry]


def place_fingerprint(record: RunRecord) -> str | None:
    """Return the fingerprint of the run and data that a place's result was made from."""
    return record["place"]["fingerprint"] if "place" in record else None


def read_place(folder: Path, entry: PlaceEntry, only: Collection[str] = _TABLES_FOR_INDEX) -> Result:
    """Read a place's result, and check that it is the one that the whole run's record lists as `entry`.

    By default, only the tables that the index page needs are read.
    """
    result = read_folder(folder_of(folder, entry["folder"]), only=only)
    if place_fingerprint(result.record) != entry["fingerprint"]:
        raise InputError(
            f"{display_path(folder)}: {entry['name']} was fitted again by a run that did not finish. "
            "Finish it with --resume."
        )
    return result


def combined_tables(
    folder: Path, record: PlacesRecord, sampling_verdicts: Mapping[str, str]
) -> dict[str, Iterator[bytes]]:
    """Return the contents of each combined table, by its file name. There are none if no place was fitted.

    `sampling_verdicts` is keyed by the names of the places' folders.
    """
    if not sampling_verdicts:
        return {}
    tables = {}
    for table in COMBINED:
        file = f"{table}.csv"
        paths = [(entry, folder_of(folder, entry["folder"]) / file) for entry in fitted_entries(record)]
        if table in ADDED_TABLES:
            paths = [(entry, path) for entry, path in paths if path.exists()]
        if paths:
            tables[file] = _combine(paths, sampling_verdicts)
    return tables


def _combine(paths: list[tuple[PlaceEntry, Path]], sampling_verdicts: Mapping[str, str]) -> Iterator[bytes]:
    """Yield a combined table one place at a time, with the place and its sampling verdict added to each row."""
    # Later releases add columns at the end, so a place that an earlier one fitted may lack the last few.
    header = max((_header_of(path) for _, path in paths), key=len)
    for index, (entry, path) in enumerate(paths):
        place = as_spreadsheet_text(entry["name"])
        verdict = sampling_verdicts[entry["folder"]]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        with path.open(encoding="utf-8", newline="") as stream:
            rows = csv.reader(stream)
            lacking = [""] * (len(header) - len(next(rows)))
            if index == 0:
                writer.writerow(["place", *header, "sampling"])
            writer.writerows([place, *row, *lacking, verdict] for row in rows)
        yield text.getvalue().encode()


def _header_of(path: Path) -> list[str]:
    with path.open(encoding="utf-8", newline="") as stream:
        return next(csv.reader(stream))


def stale_folders(folder: Path, record: PlacesRecord) -> list[str]:
    """Return the names of the folders under `places/` that hold results which are not from this run."""
    current = {entry["folder"] for entry in fitted_entries(record)}
    with_results = [path.parent.name for path in folder.glob("places/*/run.json")]
    return sorted(name for name in with_results if name not in current)
