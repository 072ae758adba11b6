"""Describe a backtest's results in sentences and table cells, for both the report and the terminal."""

from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

from calib.checks.findings import in_prose
from calib.checks.schema import CODES
from calib.config.marks import describe_marks
from calib.forecast.scores import WIS_COMPONENTS
from calib.report.formatting import number
from calib.workflows.backtest.backtest import ALL_PLACES, BASELINE_MODEL, ERROR, RUN_MODEL, Backtest

HEADINGS = ["n", "Rel. log WIS", "Rel. WIS", "In 50%", "In 95%", "Log WIS", "WIS", "Spread", "Over", "Under"]
"""The columns of a table of scores."""

_MIN_COVERAGE_95 = 0.8
"""If the 95% intervals cover less than this proportion of the outcomes, they are called too narrow."""
_MIN_FITS = 8
"""With fewer fits than this, the reader is warned that the scores are imprecise."""
_MAX_PROBLEMS_LISTED = 10
_TERMINAL_COLUMNS = 8
"""The terminal has room for only this many of a table's columns."""
_MAX_RATIO_WITH_DECIMALS = 100


class Statement(NamedTuple):
    """One of the verdicts at the top of the report."""

    severity: str
    """One of "ok", "caution" and "fail". It sets the colour."""
    heading: str
    text: str


def overall(backtest: Backtest, model: str = RUN_MODEL) -> pd.DataFrame:
    """Return a model's scores over all places."""
    scores = backtest.scores
    return scores[scores.place.isin(["", ALL_PLACES]) & (scores.model == model)]


def statements(backtest: Backtest) -> list[Statement]:
    """Return any warning of unchecked guesses, the verdict on the sampling, and one on each series' forecasts."""
    return [*_guess_statements(backtest), _sampling_statement(backtest), *_series_statements(backtest)]


def _guess_statements(backtest: Backtest) -> list[Statement]:
    run = backtest.plan.run
    if not run.marks:
        return []
    return [Statement("caution", CODES["unchecked_guess"].heading, describe_marks(run.marks, run.path.name))]


def _sampling_statement(backtest: Backtest) -> Statement:
    """Say how many fits there were, and how many went wrong."""
    fits = backtest.fits
    failed = int((fits.sampling == "fail").sum())
    errors = int((fits.sampling == ERROR).sum())
    implausible = int((fits.model == "implausible").sum())

    first_date = fits.as_of.iloc[0]
    last_date = fits.as_of.iloc[-1]
    dates = first_date if first_date == last_date else f"{first_date} to {last_date}"
    of_places = f" of {fits.place.nunique()} place(s)" if fits.place.any() else ""
    sentences = [f"{len(fits)} fit(s){of_places}, as of {dates}."]
    if failed:
        sentences.append(f"{failed} failed the sampler's checks, and are scored with the rest.")
    if errors:
        sentences.append(f"{errors} gave no forecast, so the scores leave those dates out and may be too favourable.")
    if implausible:
        sentences.append(f"The model was implausible in {implausible}.")

    if (fits.sampling == "none").all():
        heading = "Sampling: none, as every value is fixed"
    else:
        heading = f"Sampling: {len(fits) - failed - errors} of {len(fits)} pass"

    if failed or errors:
        severity = "fail"
    elif implausible:
        severity = "caution"
    else:
        severity = "ok"
    return Statement(severity, heading, " ".join(sentences))


def _series_statements(backtest: Backtest) -> list[Statement]:
    """Return a verdict on each series that has scores, and then a caution for each that should have but has none."""
    totals = overall(backtest).query("horizon == 'all'")
    scored = [_skill_statement(backtest, scores) for scores in totals.itertuples()]
    unscored = [
        Statement("caution", f"{model.name}: not scored", "None of its forecasts has a known outcome.")
        for model in backtest.plan.run.observation_models
        if not model.trials and model.name not in set(totals.series)
    ]
    return scored + unscored


def _skill_statement(backtest: Backtest, scores: Any) -> Statement:
    """Say how a series' forecasts compare with the baseline, and how well their intervals cover the outcomes.

    `scores` is the series' row of the scores over all places and horizons.
    """
    plan = backtest.plan
    better_on_log_scale = scores.rel_wis_log < 1
    better_on_natural_scale = scores.rel_wis < 1
    too_narrow = scores.coverage_95 < _MIN_COVERAGE_95

    sentences = []
    if pd.isna(scores.rel_wis_log):
        verdict = "no flat baseline to compare it with"
    else:
        verdict = _comparison(better_on_log_scale, better_on_natural_scale)
        sentences.append(
            f"Its error is {_as_ratio(scores.rel_wis_log)} times the baseline's on the log scale, and "
            f"{_as_ratio(scores.rel_wis)} times on the natural scale."
        )
    sentences.append(
        f"Of {scores.n} outcomes, up to {plan.options.horizon} {_step_noun(plan.step)}(s) ahead, the 95% intervals "
        f"covered {_as_percentage(scores.coverage_95)} and the 50% intervals {_as_percentage(scores.coverage_50)}."
    )
    if too_narrow:
        verdict += ", with intervals that are too narrow"
        sentences.append("Its forecasts are less certain than their intervals suggest.")

    is_good = better_on_log_scale and better_on_natural_scale and not too_narrow and backtest.passed
    return Statement("ok" if is_good else "caution", f"{scores.series}: {verdict}", " ".join(sentences))


def _comparison(better_on_log_scale: bool, better_on_natural_scale: bool) -> str:
    if better_on_log_scale and better_on_natural_scale:
        return "better than a flat baseline"
    if better_on_log_scale:
        return "better than a flat baseline on the log scale only"
    if better_on_natural_scale:
        return "better than a flat baseline on the natural scale only"
    return "no better than a flat baseline"


def cautions(backtest: Backtest) -> list[str]:
    """Return what a reader of the scores must know about how they were made."""
    plan = backtest.plan
    lines = []
    if plan.options.as_of is None:
        lines.append(
            "Each fit used today's data, cut off at its date. If values were revised or reported late, forecasts made "
            "at the time would have been worse. Use --as-of to fit the data as they stood on each date."
        )

    note_counts = Counter(note for round_ in plan.rounds for note in round_.notes)
    lines += [f"In {count} fit(s): {note}" for note, count in note_counts.items()]
    lines += _forecast_cautions(backtest.forecasts[backtest.forecasts.model == RUN_MODEL])

    unscored = [model.name for model in plan.run.observation_models if model.trials]
    if unscored:
        lines.append(f"Fitted but not scored, as the number tested is not known in advance: {in_prose(unscored)}.")
    if len(backtest.fits) < _MIN_FITS:
        lines.append("With so few dates, these scores can differ a lot by chance alone.")
    return lines


def _forecast_cautions(forecasts: pd.DataFrame) -> list[str]:
    """Count the forecasts that could not be scored in the usual way, for each reason."""
    has_outcome = forecasts.observed.notna()
    is_undefined = has_outcome & forecasts.wis.isna() & (forecasts.sampling != ERROR)
    cases = [
        (~has_outcome, "are not scored, as the data do not give their outcome"),
        (is_undefined, "are undefined, and not scored"),
        (forecasts.observed < 0, "have a negative outcome, which counts as 0 on the log scale"),
    ]
    return [f"{rows.sum()} of the {len(forecasts)} forecasts {reason}." for rows, reason in cases if rows.any()]


def score_cells(scores: Any) -> list[str]:
    """Format one row of the scores, with a cell for each of `HEADINGS`."""
    return [
        str(scores.n),
        _as_ratio(scores.rel_wis_log),
        _as_ratio(scores.rel_wis),
        _as_percentage(scores.coverage_50),
        _as_percentage(scores.coverage_95),
        number(scores.mean_wis_log),
        number(scores.mean_wis),
        *(number(getattr(scores, part)) for part in WIS_COMPONENTS),
    ]


def score_rows(backtest: Backtest, series: str) -> list[list[str]]:
    """Return the rows of a series' table of scores: each horizon, all horizons, and the baseline at all horizons."""
    run_scores = overall(backtest, RUN_MODEL)
    run_scores = run_scores[run_scores.series == series]
    baseline_scores = overall(backtest, BASELINE_MODEL)
    baseline_scores = baseline_scores[(baseline_scores.series == series) & (baseline_scores.horizon == "all")]

    run_rows = [[scores.horizon, *score_cells(scores)] for scores in run_scores.itertuples()]
    baseline_rows = [[BASELINE_MODEL, *score_cells(scores)] for scores in baseline_scores.itertuples()]
    return run_rows + baseline_rows


def nowcast_rows(backtest: Backtest, series: str) -> list[list[str]]:
    """Return the rows of a series' table of nowcast scores, the latest week first. There are none without a nowcast."""
    scores = backtest.nowcast_scores
    if scores.empty:
        return []
    scores = scores[scores.place.isin(["", ALL_PLACES]) & (scores.model == RUN_MODEL) & (scores.series == series)]
    rows = [[str(row.horizon).removeprefix("-"), *score_cells(row)] for row in scores.itertuples()]
    return sorted(rows)


def summary(backtest: Backtest, *, quiet: bool) -> list[str]:
    """Return the lines to print in the terminal. With `quiet`, they say only what went wrong."""
    sampling_lines = [_as_line(_sampling_statement(backtest)), *_indented(_problem_lines(backtest.fits))]
    if quiet:
        return sampling_lines

    lines = [f"Backtest: {backtest.plan.run.title}"]
    for series in overall(backtest).series.unique():
        heading = f"{series}, {_step_noun(backtest.plan.step)}s ahead"
        lines += ["", *_terminal_table(heading, score_rows(backtest, series))]
        if rows := nowcast_rows(backtest, series):
            lines += ["", *_terminal_table(f"{series} nowcast, weeks back", rows)]
    lines += ["", *map(_as_line, _guess_statements(backtest)), *sampling_lines]
    lines += [_as_line(statement) for statement in _series_statements(backtest)]
    lines += _indented(cautions(backtest))
    return lines


def _problem_lines(fits: pd.DataFrame) -> list[str]:
    """List the first few fits that went wrong, each with its reason."""
    failed = fits[fits.sampling.isin(["fail", ERROR])]
    lines = [f"{fit.place} {fit.as_of}, {fit.sampling}: {fit.problems}".strip() for fit in failed.itertuples()]
    if len(lines) <= _MAX_PROBLEMS_LISTED:
        return lines
    return [*lines[:_MAX_PROBLEMS_LISTED], f"fits.csv has {len(lines) - _MAX_PROBLEMS_LISTED} more."]


def _terminal_table(heading: str, scores: list[list[str]]) -> list[str]:
    """Lay out rows of scores in right-aligned columns."""
    rows = [row[:_TERMINAL_COLUMNS] for row in ([heading, *HEADINGS], *scores)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells))
    return lines


def _step_noun(step: str) -> str:
    """Return the word for what horizons are counted in."""
    return "week" if step == "week" else "observation"


def _as_line(statement: Statement) -> str:
    return f"{statement.heading}. {statement.text}"


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _as_percentage(proportion: float) -> str:
    return "undefined" if pd.isna(proportion) else f"{proportion:.0%}"


def _as_ratio(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio < _MAX_RATIO_WITH_DECIMALS else number(ratio)
