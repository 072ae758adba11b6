"""Reading one column, or an expression over columns, from a CSV file."""

import csv
import datetime
import hashlib
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from calib.spec.errors import InputError, listing, quoted, suggest
from calib.spec.evaluate import evaluate
from calib.spec.expression import Date, names, walk
from calib.spec.files import decode, shown
from calib.spec.parser import parse

_MISSING = {"", "na", "n/a", "nan", "null"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_TIME_HEADERS = ("date", "time", "t", "day", "week", "year")


@dataclass(frozen=True)
class Table:
    file: str
    sha256: str
    headers: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Each row's line in the file."""

    def cells(self, header: str) -> list[str]:
        if self.headers.count(header) > 1:
            raise InputError(f'{self.file}: two columns are headed "{header}". Rename one.')
        index = self.headers.index(header)
        return [row[index] if index < len(row) else "" for row in self.rows]


def read_table(path: Path, origin: str) -> Table:
    file = shown(path)
    try:
        raw = path.read_bytes()
    except (FileNotFoundError, ValueError):
        nearby = sorted(entry.name for entry in path.parent.glob("*.csv")) if "\0" not in file else []
        mend = suggest(path.name, nearby) if nearby else "A path starts from the folder of the run file."
        raise InputError(f"{origin}: there is no data file {file}. {mend}") from None
    except OSError as error:
        raise InputError(f"{origin}: {file} cannot be read ({error.strerror}).") from None
    reader = csv.reader(io.StringIO(decode(raw, file), newline=""), strict=True)
    try:
        rows = dict((reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip())  # noqa: C402
    except csv.Error as error:
        raise InputError(f"{file}, line {reader.line_num}: this is not CSV ({error}).") from None
    if len(rows) < 2:
        raise InputError(f"{file}: there are no rows of data under the header.")
    headers = rows.pop(min(rows))
    if len(headers) < 2:
        raise InputError(f"{file}: the first line must name the columns, with commas between them.")
    for line, row in rows.items():
        if any(row[len(headers) :]):
            raise InputError(
                f"{file}, line {line}: there are {len(row)} values for {len(headers)} columns. "
                "Write numbers with a decimal point and no thousands mark."
            )
    return Table(file, hashlib.sha256(raw).hexdigest(), headers, list(rows.values()), list(rows))


def read_times(table: Table, header: str | None, origin: str) -> tuple[Float[np.ndarray, " row"], bool]:
    """The time column as numbers, and whether they are the ordinals of dates."""
    if header is None:
        by_folded = {name.casefold(): name for name in table.headers}
        header = next((by_folded[name] for name in _TIME_HEADERS if name in by_folded), None)
        if header is None:
            raise InputError(
                f'{origin}: no column of {table.file} is plainly its time. Add time = "..." under [data], '
                f"with one of: {listing(table.headers, 25)}."
            )
    elif header not in table.headers:
        raise InputError(
            f'{origin} time = "{header}": {table.file} has no such column. {suggest(header, table.headers)}'
        )
    cells = table.cells(header)
    # A number under the header "date" is a date in some spelling, such as 20200301, and not a time to take as it is.
    dated = header.casefold() == "date" or not _NUMBER.fullmatch(cells[0])
    times = []
    for line, cell in zip(table.lines, cells, strict=True):
        if (time := _date(cell) if dated else _number(cell)) is None:
            wanted = "a date written as 2020-03-25" if dated else "a number"
            raise InputError(f'{table.file}, line {line}: {quoted(cell)} under "{header}" is not {wanted}.')
        times.append(time)
    return np.array(times), dated


def read_column(table: Table, column: str, origin: str) -> Float[np.ndarray, " row"]:
    """A header that matches exactly, or else an expression over headers. A missing value is NaN."""
    if column in table.headers:
        return _numbers(table, column)
    try:
        tree = parse(column, origin)
    except InputError:
        if re.search(r"[-+*/`^(]", column):
            raise
        tree = parse(f"`{column or ' '}`", origin)
    if not names(tree) or any(isinstance(node, Date) for node in walk(tree)):
        raise InputError(
            f"{origin}: give a column's header, or arithmetic on headers. {suggest(column, table.headers)}"
        )
    for name in names(tree):
        if name not in table.headers:
            raise InputError(f'{origin}: {table.file} has no column "{name}". {suggest(name, table.headers)}')
    columns = {name: _numbers(table, name) for name in names(tree)}
    missing = np.isnan(list(columns.values())).any(axis=0)
    values = np.where(missing, np.nan, evaluate(tree, columns))
    for row in np.flatnonzero(~missing & ~np.isfinite(values)):
        raise InputError(f"{origin}: this comes to {values[row]} on line {table.lines[row]} of {table.file}.")
    return values


def _numbers(table: Table, header: str) -> Float[np.ndarray, " row"]:
    values = []
    for line, cell in zip(table.lines, table.cells(header), strict=True):
        if (value := math.nan if cell.casefold() in _MISSING else _number(cell)) is None:
            raise InputError(
                f'{table.file}, line {line}: {quoted(cell)} under "{header}" is not a number. '
                "Correct it, or leave it empty if it is missing."
            )
        values.append(value)
    return np.array(values)


def _number(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)) else None


def _date(cell: str) -> float | None:
    try:
        return float(datetime.date.fromisoformat(cell).toordinal()) if "W" not in cell else None
    except ValueError:
        return None
