"""Test how a result shows several modes and what the sampler discarded. The labels are made up, on real fits."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.cli.main import main
from calib.cli.terminal import print_summary
from calib.inference import accurate_sampling
from calib.report import words
from tests import growth, places
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:This result cannot be trusted")
SENTENCE = "The data allow 2 separate explanations (modes), with probabilities 75% and 25%"


def label_the_draws(monkeypatch):
    """Make the sampler say that the quarter of its draws with the highest first coordinate lie in a second mode."""
    sample = accurate_sampling.sample

    def labelled(*arguments, **options):
        drawn = sample(*arguments, **options)
        first = drawn.transitions.position[..., 0]
        labels = (first > np.quantile(first, 0.75)).astype(int)
        modes = drawn.modes._replace(of_draw=labels)
        return replace(drawn, modes=modes, is_reparameterised=True, discarded_draws=1200, discarded_divergences=7)

    monkeypatch.setattr(accurate_sampling, "sample", labelled)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modes")
    with pytest.MonkeyPatch.context() as monkeypatch:
        label_the_draws(monkeypatch)
        assert main(["run", str(growth.files(folder)), "--out", str(folder / "out"), "--quiet"]) == 0
    return folder / "out"


def page_of(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def test_each_modes_estimates_are_those_of_its_own_draws(folder):
    result = calib.load(folder)
    labels = result.posterior["sample_stats"]["mode"].values
    assert len(result.modes) == 2 * len(result.summary)
    for row in result.modes.to_dict("records"):
        draws = result.posterior["posterior"][row["name"]].values[labels == row["mode"]]
        expected = (draws.size / labels.size, draws.mean(), np.median(draws))
        assert (row["share"], row["mean"], row["q0.5"]) == pytest.approx(expected)


def test_the_record_has_the_shares_and_what_was_discarded(folder):
    record = calib.load(folder).record
    assert [mode["share"] for mode in record["modes"]["shares"]] == pytest.approx([0.75, 0.25], abs=0.002)
    assert record["modes"]["separating"][0]["separation"] == 1
    expected = {"engine": "calib", "reparameterised": True, "discarded_draws": 1200, "discarded_divergences": 7}
    assert expected.items() <= record["diagnostics"].items()


def test_the_report_says_so_first_and_can_be_drawn_again(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "report.html").unlink()
    assert main(["report", str(copy)]) == 0
    for page in (page_of(folder), page_of(copy)):
        first_screen, _, rest = page.partition("<h2")
        assert SENTENCE in first_screen
        assert rest.startswith(' id="modes"')
        assert "1,200, of which 7 diverged" in rest
    assert {"modes.png", "modes-pair.png"} <= {file.name for file in (copy / "figures").iterdir()}


def test_the_terminal_and_python_say_so(folder, capsys):
    result = calib.load(folder)
    print_summary(result, folder, quiet=False)
    for text in (capsys.readouterr().out, str(result), result._repr_html_()):
        assert SENTENCE in text


def test_a_new_forecast_keeps_the_modes(folder):
    result = calib.load(folder)
    again = result.project(days=3)
    pd.testing.assert_frame_equal(again.modes, result.modes, check_dtype=False)
    assert again.record["modes"]["shares"] == result.record["modes"]["shares"]


def test_one_mode_is_not_mentioned():
    result = growth.fitted()
    assert result.record["modes"] is None
    assert result.modes.empty
    assert "mode" not in result.posterior["sample_stats"]


def test_every_place_of_a_pooled_fit_has_the_joint_modes(tmp_path, monkeypatch):
    label_the_draws(monkeypatch)
    run = places.files(tmp_path, run=f'{places.RUN}draws = 200\n[pool]\nr = "partial"\n')
    assert main(["run", str(run), "--out", str(tmp_path / "out"), "--workers", "1", "--quiet"]) in (0, 3)
    north, south = (calib.load(tmp_path / "out/places" / name) for name in ("north", "south"))
    assert north.record["modes"]["shares"] == south.record["modes"]["shares"]
    assert "estimates mix several modes" in words.warning_headings(north)
    assert set(north.modes.name) == set(north.summary.name)
    assert SENTENCE in page_of(north.save(tmp_path / "north"))


def test_a_folder_of_release_0_1_0_does_not_know_what_was_discarded(tmp_path):
    stored = Path(shutil.copytree(ROOT / "tests/promises/format-1/stored", tmp_path / "stored"))
    main(["report", str(stored)])
    record = json.loads((stored / "run.json").read_text(encoding="utf-8"))
    expected = {"engine": "calib", "reparameterised": False, "discarded_draws": None, "discarded_divergences": None}
    assert expected.items() <= record["diagnostics"].items()
    assert "Not recorded" in page_of(stored)
    assert calib.load(stored).modes.empty
