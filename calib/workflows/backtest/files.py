"""Make the files of a backtest's results folder."""

import pandas as pd

from calib import __version__
from calib.config.toml_text import as_toml
from calib.report.page import figure_files, template
from calib.report.plots.saving import SavedPlot, save, styled
from calib.results.folder import BACKTEST_TABLES, REPORT, as_spreadsheet_text
from calib.results.record import FORMAT, BacktestRecord
from calib.workflows.backtest import words as backtest_words
from calib.workflows.backtest.backtest import ALL_PLACES, ERROR, RUN_MODEL, Backtest
from calib.workflows.backtest.plots import MAX_PLACES_DRAWN, figures

_FREE_TEXT_COLUMNS = ("place", "problems")
"""These can hold text from the user's files, which a spreadsheet must not take for a formula."""


def record(backtest: Backtest) -> BacktestRecord:
    """Return the contents of the backtest's `run.json`."""
    plan = backtest.plan
    run = plan.run
    verdict_counts = backtest.fits.sampling.value_counts()
    if not backtest.passed:
        sampling = "fail"
    elif "pass" in verdict_counts:
        sampling = "pass"
    else:
        sampling = "none"
    scored_models = [model for model in run.observation_models if not model.trials]
    return {
        "format": FORMAT,
        "job": "backtest",
        "name": run.name,
        "title": run.title,
        "verdict": {"sampling": sampling},
        "fits": {verdict: int(verdict_counts.get(verdict, 0)) for verdict in ("pass", "fail", ERROR, "none")},
        "reused": backtest.reused,
        "dates": list(backtest.fits.as_of.unique()),
        "horizon": plan.options.horizon,
        "step": plan.step,
        "as_of": plan.options.as_of,
        "foresight": plan.options.foresight,
        "series": {model.name: {"label": model.label, "kind": model.kind} for model in scored_models},
        "seconds": {"total": backtest.seconds},
        "versions": {"epicalib": __version__},
        "data": [{"file": file, "sha256": digest} for file, digest in plan.hashes.items()],
        "run_file": run.files.run_name,
        "run_text": as_toml(run.documents["run"]),
    }


def files(backtest: Backtest) -> dict[str, bytes]:
    """Return the tables, the report and the figures, by file name."""
    saved_plots: list[SavedPlot] = []
    with styled():
        for plot in figures(backtest):
            taken_names = [saved.name for saved in saved_plots]
            saved_plots.append(save(plot, "", taken_names))

    page = template("backtest.html").render(
        backtest=backtest,
        record=record(backtest),
        words=backtest_words,
        figures=saved_plots,
        by_place=_scores_by_place(backtest.scores),
        most_places=MAX_PLACES_DRAWN,
    )
    tables = {f"{name}.csv": _as_csv(getattr(backtest, name)) for name in BACKTEST_TABLES}
    if len(backtest.nowcasts):
        tables |= {f"{name}.csv": _as_csv(getattr(backtest, name)) for name in ("nowcasts", "nowcast_scores")}
    return {**tables, REPORT: page.encode(), **figure_files(saved_plots)}


def _scores_by_place(scores: pd.DataFrame) -> pd.DataFrame:
    """Select the run's scores over all horizons, for each separate place."""
    is_one_place = ~scores.place.isin(["", ALL_PLACES])
    return scores[(scores.model == RUN_MODEL) & (scores.horizon == "all") & is_one_place]


def _as_csv(table: pd.DataFrame) -> bytes:
    escaped = {
        column: table[column].astype(object).map(as_spreadsheet_text)
        for column in _FREE_TEXT_COLUMNS
        if column in table
    }
    return table.assign(**escaped).to_csv(index=False, float_format="%.12g", lineterminator="\n").encode()
