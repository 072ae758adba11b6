"""Save the sampler's state to a file, so that a stopped fit can be resumed.

The file is a NumPy archive of plain arrays with a JSON header. It is replaced whole or not at all.
"""

import json
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.config.files import display_path
from calib.errors import InputError, listing
from calib.sampling.state import State
from calib.sampling.stored_state import restore_state, state_arrays, state_header
from calib.sampling.target import Target

FORMAT = 2

_MAX_TIME_FRACTION = 0.05
"""Saves are spaced so that writing takes no more than this fraction of the time."""
_HOW_TO_RESTART = "Leave out --resume to begin again."


class Saved(NamedTuple):
    """The contents of a checkpoint."""

    notes: dict[str, Any]
    """What the caller needs to build the same density again."""
    state: State
    potentials: np.ndarray
    """The potential at each chain's position, which shows on resuming whether the density is still the same."""
    format: int = FORMAT

    def has_density_of(self, target: Target) -> bool:
        """Return whether `target` has the saved number of unknowns, and the saved potential at each chain."""
        positions = self.state.rounds[-1].position[:, -1]
        if positions.shape[1] != target.size:
            return False
        potentials = [target.potential(position) for position in positions]
        return bool(np.allclose(potentials, self.potentials, rtol=1e-7, atol=1e-3))


class Checkpoint:
    """A file to which the sampler's state is saved, at most once every `seconds`.

    `identity` describes everything that the draws depend on, as nested tables that JSON can hold. With `resume`, an
    existing file is read into `saved`, and is refused if its identity differs.
    """

    def __init__(self, path: Path, identity: Mapping[str, Any], seconds: float, *, resume: bool) -> None:
        self.path = path
        self._partial_path = path.with_name(f".{path.name}.partial")
        # A round trip through JSON makes it comparable with an identity that is read from a file.
        self._identity = json.loads(json.dumps(identity, default=str))
        self._interval_seconds = seconds
        self.saved = self._read() if resume and path.exists() else None
        self._unsaved: Saved | None = None
        self._next_save_at = time.monotonic() + seconds

    @property
    def lacks_modes(self) -> bool:
        """Whether the modes must be searched for. A saved state holds them, except in format 1."""
        return self.saved is None or self.saved.format == 1

    def state_for(self, target: Target, notes: Mapping[str, Any]) -> State | None:
        """Return the saved state, or None if there is none that was saved with these notes.

        Raise an `InputError` if the density at the chains' positions has changed.
        """
        if self.saved is None or self.saved.notes != notes:
            return None
        if not self.saved.has_density_of(target):
            raise InputError(
                f"{display_path(self.path)} cannot be resumed: the model's density is not what it was when the "
                f"checkpoint was saved, perhaps on another machine. {_HOW_TO_RESTART}"
            )
        return self.saved.state

    def offer(self, notes: dict[str, Any], state: State) -> None:
        """Remember the state after a round of draws, and write it if a save is due."""
        last_round = state.rounds[-1]
        self._unsaved = Saved(notes=notes, state=state, potentials=last_round.potential[:, -1])
        if time.monotonic() >= self._next_save_at:
            self.flush()

    def flush(self) -> None:
        """Write the last state that was offered, unless it has been written already."""
        if self._unsaved is None:
            return
        started_at = time.monotonic()
        self._write(self._unsaved)
        self._unsaved = None

        now = time.monotonic()
        writing_seconds = now - started_at
        self._next_save_at = now + max(self._interval_seconds, writing_seconds / _MAX_TIME_FRACTION)

    def remove(self) -> None:
        """Delete the checkpoint, and any partly written one."""
        self.path.unlink(missing_ok=True)
        self._partial_path.unlink(missing_ok=True)

    def _write(self, saved: Saved) -> None:
        """Write to a temporary file and then rename it, so that a crash cannot leave half a checkpoint."""
        header = {
            "format": FORMAT,
            "identity": self._identity,
            "notes": saved.notes,
            "state": state_header(saved.state),
        }
        header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
        arrays = state_arrays(saved.state) | {"potentials": saved.potentials}
        try:
            with self._partial_path.open("wb") as stream:
                np.savez(stream, allow_pickle=False, header=header_bytes, **arrays)
                stream.flush()
                os.fsync(stream.fileno())
            self._partial_path.replace(self.path)
        except OSError as error:
            raise InputError(
                f"{display_path(self.path)} cannot be written ({error.strerror}). Earlier results and any earlier "
                "checkpoint are untouched. Free some disk space, and continue with --resume."
            ) from None
        finally:
            self._partial_path.unlink(missing_ok=True)

    def _read(self) -> Saved:
        try:
            with np.load(self.path, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                self._check(header)
                state = restore_state(header["state"], arrays)
                return Saved(
                    notes=header["notes"], state=state, potentials=arrays["potentials"], format=header["format"]
                )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{display_path(self.path)} is damaged, or is not a checkpoint. {_HOW_TO_RESTART}"
            ) from None

    def _check(self, header: Mapping[str, Any]) -> None:
        """Refuse a checkpoint that has a newer format, or that was saved for different inputs."""
        if header["format"] > FORMAT:
            raise InputError(
                f"{display_path(self.path)} has format {header['format']}, newer than {FORMAT}. Upgrade epicalib."
            )

        # Versions of epicalib record different sections, so one that only one side has is no sign of a change.
        # `state_for` still verifies the density itself.
        saved_identity = header["identity"]
        changed = []
        for section in saved_identity:
            if section in self._identity:
                changed += _changed_keys(saved_identity[section], self._identity[section], section)
        if changed:
            raise InputError(
                f"{display_path(self.path)} cannot be resumed, as something has changed since it was saved: "
                f"{listing(changed)}. Undo that, or leave out --resume to begin again."
            )


def _changed_keys(old: Any, new: Any, path: str) -> list[str]:
    """List the dotted paths, at or under `path`, at which two nested tables differ. A missing table counts as empty."""
    both_are_tables = isinstance(old, dict | None) and isinstance(new, dict | None)
    if not both_are_tables:
        return [] if old == new else [path]

    old = old or {}
    new = new or {}
    changed = []
    for key in old | new:
        changed += _changed_keys(old.get(key), new.get(key), f"{path}.{key}")
    return changed
