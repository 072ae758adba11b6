"""Test saving the sampler's state, and resuming from it."""

import dataclasses
import errno
import json
import shutil
from typing import NamedTuple

import numpy as np
import pytest

from calib.config.schema import Sampler
from calib.errors import InputError
from calib.progress import Progress
from calib.sampling import checkpoint as module
from calib.sampling import stored_state
from calib.sampling.checkpoint import Checkpoint
from calib.sampling.sampler import Sample, sample
from calib.sampling.state import State
from tests.sampling.densities import Monitor, modes_of, target

IDENTITY = {"run": {"title": "a banana"}}


class Copying(Checkpoint):
    """A checkpoint that keeps a copy of every state, as if the fit had been killed there."""

    def offer(self, notes, state):
        super().offer(notes, state)
        self.flush()
        shutil.copy(self.path, self.path.with_name(f"{state.draws_since_start:07}.npz"))


class Fitted(NamedTuple):
    """An uninterrupted run, with the checkpoint after each of its rounds."""

    sample: Sample
    files: list

    @property
    def early_file(self):
        return self.files[3]


def draw(checkpoint, bend=0.3, apart=0, **settings):
    density = target(bend=bend, apart=apart)
    rng = np.random.default_rng(1)
    return sample(
        density, modes_of(density, rng), Sampler(**settings), rng, Monitor(), Progress(), checkpoint=checkpoint
    )


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("states")
    uninterrupted = draw(Copying(folder / "last.npz", IDENTITY, 0, resume=False))
    return Fitted(sample=uninterrupted, files=sorted(folder.glob("0*.npz")))


def test_resuming_from_any_phase_gives_the_same_draws(fitted):
    labels = set()
    for file in fitted.files:
        checkpoint = Checkpoint(file, IDENTITY, np.inf, resume=True)
        labels.add(checkpoint.saved.state.phase.label)
        resumed = draw(checkpoint)
        assert np.array_equal(resumed.transitions.position, fitted.sample.transitions.position)
        assert resumed.gradients == fitted.sample.gradients
        assert resumed.step_size == fitted.sample.step_size
    assert labels == {"Warming up", "Sampling"}


def test_resuming_among_pilots_maps_and_jumps_gives_the_same_draws(tmp_path):
    settings = {"bend": 0, "apart": 15, "warmup": 100, "draws": 100}
    uninterrupted = draw(Copying(tmp_path / "last.npz", IDENTITY, 0, resume=False), **settings)
    checkpoints = [Checkpoint(file, IDENTITY, np.inf, resume=True) for file in sorted(tmp_path.glob("0*.npz"))]
    # The last round of a phase is where the most must be rebuilt.
    by_kind = {checkpoint.saved.state.phase.kind: checkpoint for checkpoint in checkpoints}
    assert set(by_kind) == {"pilot", "learn", "step", "mix", "draw"}
    for checkpoint in by_kind.values():
        resumed = draw(checkpoint, **settings)
        assert np.array_equal(resumed.transitions.position, uninterrupted.transitions.position)
        assert np.array_equal(resumed.mode_of_draw, uninterrupted.mode_of_draw)


def test_a_changed_run_or_density_is_refused(fitted):
    file = fitted.early_file
    with pytest.raises(InputError, match=r"run\.title.*run\.sampler\.seed"):
        Checkpoint(file, {"run": {"title": "a pear", "sampler": {"seed": 0}}}, 0, resume=True)
    with pytest.raises(InputError, match="density is not what it was"):
        draw(Checkpoint(file, IDENTITY, np.inf, resume=True), bend=1.0)


def test_only_the_sections_that_both_identities_have_are_compared(tmp_path):
    file = tmp_path / "state.npz"
    checkpoint = Checkpoint(file, IDENTITY | {"only_saved": {"key": 1}}, np.inf, resume=False)
    uninterrupted = draw(checkpoint)
    checkpoint.flush()

    current = IDENTITY | {"only_current": {"key": 2}}
    checkpoint = Checkpoint(file, current, np.inf, resume=True)
    assert checkpoint.saved is not None
    assert np.array_equal(draw(checkpoint).transitions.position, uninterrupted.transitions.position)

    with pytest.raises(InputError, match=r"since it was saved: run\.title\. Undo"):
        Checkpoint(file, current | {"run": {"title": "a pear"}}, np.inf, resume=True)
    with pytest.raises(InputError, match="density is not what it was"):
        draw(Checkpoint(file, current, np.inf, resume=True), bend=1.0)


def test_every_field_of_the_state_has_a_stored_name():
    stored_as_arrays = {"chains", "factor", "rounds", "plan", "unexplored", "regions"}
    assert {*stored_state._STATE_KEYS, *stored_as_arrays} == {field.name for field in dataclasses.fields(State)}


@pytest.mark.parametrize("fraction", [0, 0.001, 0.5, 0.99])
def test_a_damaged_file_is_refused(fitted, tmp_path, fraction):
    content = fitted.early_file.read_bytes()
    file = tmp_path / "cut.npz"
    file.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(InputError, match="damaged"):
        Checkpoint(file, IDENTITY, 0, resume=True)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header=np.frombuffer(json.dumps({"format": module.FORMAT + 1}).encode(), "u1"))
    with pytest.raises(InputError, match="Upgrade epicalib"):
        Checkpoint(tmp_path / "new.npz", IDENTITY, 0, resume=True)


def test_a_full_disk_leaves_the_earlier_checkpoint(fitted, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = shutil.copy(fitted.early_file, tmp_path / "state.npz")
    monkeypatch.setattr(module.os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        draw(Checkpoint(file, IDENTITY, 0, resume=True))
    assert list(tmp_path.iterdir()) == [file]
    assert file.read_bytes() == fitted.early_file.read_bytes()
