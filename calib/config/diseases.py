"""Look up the published delays of a disease, which `diseases.toml` holds."""

import functools
import re
import tomllib
from importlib import resources
from typing import Literal

from pydantic import Field

from calib.config import schema
from calib.config.fields import Table
from calib.errors import InputError, suggest

GENERATION_TIME = "generation_time"
INCUBATION = "incubation"


class PublishedDelay(schema.Delay):
    source: str
    """A short citation."""
    measured: Literal["serial interval", "generation time"] | None = None
    """For a generation time, the interval that the study estimated."""


class Disease(Table):
    title: str
    other_names: list[str] = Field(default_factory=list)
    generation_time: PublishedDelay
    incubation: PublishedDelay | None = None

    @property
    def delays(self) -> dict[str, PublishedDelay]:
        delays = {GENERATION_TIME: self.generation_time}
        if self.incubation:
            delays[INCUBATION] = self.incubation
        return delays


@functools.cache
def diseases() -> dict[str, Disease]:
    """Return every disease, by its name in a run file."""
    text = resources.files("calib.config").joinpath("diseases.toml").read_text(encoding="utf-8")
    return {name: Disease.model_validate(entry) for name, entry in tomllib.loads(text).items()}


def disease_name(written: str, origin: str) -> str:
    """Return the name of the disease that the user wrote, in any case, and with spaces or hyphens."""
    wanted = re.sub(r"[\s_-]+", "-", written.strip().lower())
    for name, disease in diseases().items():
        if wanted in (name, *disease.other_names):
            return name
    raise InputError(
        f"{origin}: there are no published values for this disease here. {suggest(wanted, diseases())} "
        f"For any other, give {GENERATION_TIME} = {{ mean = ..., sd = ... }} under [delays]."
    )
