"""At a terminal, `calib init` asks about whatever the file does not settle."""

import os
import subprocess
import sys
import tomllib

import pandas as pd
import pytest

from calib.config.marks import find_marks
from tests.support import ROOT

pty = pytest.importorskip("pty")

_END_OF_INPUT = "\x04"


def init_at_a_terminal(folder, typed, *options):
    """Run `calib init` on two places with rising counts. Return the run file's text, and what the terminal showed."""
    weeks = pd.date_range("2024-09-07", periods=8, freq="7D")
    rising = pd.Series([40, 52, 71, 90, 125, 170, 240, 350])
    places = [{"date": weeks, "region": name, "cases": size * rising} for name, size in (("North", 3), ("South", 1))]
    pd.concat(map(pd.DataFrame, places)).to_csv(folder / "in.csv", index=False)

    keyboard, terminal = pty.openpty()
    try:
        os.write(keyboard, typed.encode())
        command = [sys.executable, "-m", "calib", "init", str(folder / "in.csv"), "--out", str(folder / "run.toml")]
        subprocess.run([*command, *options], stdin=terminal, stdout=terminal, cwd=ROOT, check=True, timeout=120)
        shown = os.read(keyboard, 1 << 16).decode()
    finally:
        os.close(keyboard)
        os.close(terminal)
    return (folder / "run.toml").read_text("utf-8"), shown


def test_an_answer_is_used_and_leaves_no_mark(tmp_path):
    text, shown = init_at_a_terminal(tmp_path, "nowhere\nsouth\n2\nmeasles\n")
    document = tomllib.loads(text)
    assert "none of the choices" in shown
    assert document["data"]["where"] == {"region": "South"}
    assert document["observe"]["cases"]["kind"] == "cumulative"
    assert document["disease"] == "measles"
    assert not find_marks(text)


@pytest.mark.parametrize(
    ("typed", "options", "marked"),
    [
        ("?\n\n\n", (), ["where"]),
        (f"\n{_END_OF_INPUT}", (), ["disease", "kind"]),
        ("", ("--no-input",), ["disease", "where", "kind"]),
        ("", ("--no-input", "--disease", "mpox"), ["where", "kind"]),
    ],
)
def test_a_question_that_is_not_answered_is_marked(tmp_path, typed, options, marked):
    text, _ = init_at_a_terminal(tmp_path, typed, *options)
    assert [mark.keys[-1] for mark in find_marks(text)] == marked
