"""The keys of `[data]`, which say where a series is and how to read it. An `[observe]` table may give any of them."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from calib.spec.errors import InputError
from calib.spec.fields import Moment, Positive, Table


class Data(Table):
    file: str | None = None
    time: str | None = None
    first: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None
    period: Positive | None = None
    carried: bool = False


@dataclass(frozen=True)
class Source:
    """One series in a table."""

    path: Path
    column: str
    keys: Data
    origin: str


def read_source(shared: Data, own: Data, column: str | None, name: str, folder: Path, origin: str) -> Source:
    """`[data]`, with the series' `own` keys laid over it. With no `column`, the series' `name` is the header."""
    keys = shared.model_copy(update={key: getattr(own, key) for key in own.model_fields_set & Data.model_fields.keys()})
    if keys.file is None:
        raise InputError(f'{origin}: no data file is named. Add file = "..." under [data].')
    path = Path.home() / keys.file[2:] if keys.file.startswith("~/") else folder / keys.file
    return Source(path, column or name, keys, origin)
