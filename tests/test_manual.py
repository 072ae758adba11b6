"""The manual's examples work, and its links lead somewhere."""

import re
import shutil

import pytest

from tests.support import ROOT, study, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_run_file_examples(tmp_path):
    shutil.copy(ROOT / "data" / "india.csv", tmp_path)
    whole, parameters, scenario = examples("run-files.md")
    assert list(study(write(tmp_path, whole + scenario)).scenarios)[2:] == ["stricter[b=0.01]", "stricter[b=0.03]"]
    for replacement, name, family in (
        (parameters, "share", "normal"),
        (examples("models/recurrence.md")[0] + "N = 1e9\nt_lockdown = 25", "b", "uniform"),
    ):
        changed = whole[: whole.index("[parameters]")] + replacement
        assert study(write(tmp_path, changed)).system.unknowns[name].family == family


def test_model_file_examples(tmp_path):
    run = "[parameters]\nN = 1e6\nt_lockdown = 20\n[forecast]\ndays = 100"
    made = study(write(tmp_path, run, model="\n".join(examples("model-files.md"))))
    assert (list(made.system.unknowns), list(made.run.coordinates)) == (["I0", "beta0", "cut"], ["beta0", "I0"])
