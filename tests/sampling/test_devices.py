"""Test running chains in lockstep, and the choice of device. No test here uses a GPU."""

import json

import jax
import numpy as np
import pytest

from calib.cli.main import main
from calib.config.schema import Sampler
from calib.sampling import devices
from tests.support import python, run, summary

ON_TWO_DEVICES = """
import json, jax
from calib.jit import compiler
from calib.sampling import chains
compiler.configure_process()
from tests.sampling.densities import draw, target
used = []
def recording_compiled(*arguments, device):
    used.append(device.id)
    return compiler.compiled(*arguments, device=device)
chains.compiled = recording_compiled
positions = draw(target(whiten=((1, 0), (0, 0.5))), vectorised=True, chains=5, draws=2000).transitions.position
print(json.dumps([used, positions.shape, positions.std(axis=1).tolist()]))
"""


def test_chains_in_lockstep_agree_with_those_on_threads(boarding_school):
    result = run("boarding-school", "sampler.vectorised=true")
    threads = summary(boarding_school)
    lockstep = summary(result)
    assert result.verdict["sampling"] == "pass"
    error = threads.sd * np.sqrt(1 / threads.ess_bulk + 1 / lockstep.ess_bulk)
    assert ((threads["mean"] - lockstep["mean"]).abs() < 4 * error).all()
    # The dispersion's upper tail is too heavy for its standard deviation to be compared.
    widths = [list(table["q0.5"] - table["q0.025"]) for table in (lockstep, threads)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


@pytest.mark.slow
def test_chains_are_spread_over_two_devices(tmp_path):
    out, err = python("-c", ON_TWO_DEVICES, cwd=tmp_path, JAX_NUM_CPU_DEVICES="2").communicate()
    assert out, err
    used, shape, sds = json.loads(out)
    assert set(used) == {0, 1}
    assert shape == [5, 2000, 2]
    assert len(np.unique(sds, axis=0)) == 5
    np.testing.assert_allclose(sds, [[1, 2]] * 5, rtol=0.1)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
def test_asking_for_a_gpu_where_there_is_none_is_an_error(tmp_path, capsys):
    assert main(["run", "boarding-school", "--device", "gpu", "--quiet", "--out", str(tmp_path / "out")]) == 2
    assert "finds no GPU" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("settings", "size", "expected"),
    [
        ({}, 500, (4, 10_000, [])),
        ({}, 50_000, (32, 1250, ["card"])),
        ({"device": "cpu"}, 50_000, (4, 10_000, [])),
        ({"device": "gpu"}, 500, (32, 1250, ["card"])),
        ({"device": "gpu", "chains": 8}, 500, (8, 10_000, ["card"])),
    ],
)
def test_a_gpu_is_used_when_asked_for_or_for_a_large_problem(monkeypatch, settings, size, expected):
    monkeypatch.setattr(devices, "find_gpus", lambda required: ["card"])
    adjusted, chosen = devices.choose_devices(Sampler(**settings), size)
    assert (adjusted.chains, adjusted.max_draws, chosen) == expected
