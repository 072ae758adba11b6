"""Run a backtest's fits on an executor, and score their forecasts."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from calib.data.clean.weeks import with_observed_past
from calib.errors import InputError
from calib.forecast.scores import LEVELS, QUANTILES, score, summarise
from calib.parallel.executor import Executor, Failure
from calib.progress import Progress
from calib.study.observed import ObservedSeries
from calib.study.padding import padding_for, with_padding
from calib.study.study import Padding, Study
from calib.workflows.backtest.dates import label_of
from calib.workflows.backtest.nowcasts import nowcast_rows, summarise_nowcasts
from calib.workflows.backtest.plan import Plan, Round, Target
from calib.workflows.finished import SavedFits, fingerprint

RUN_MODEL = "run"
"""In the `model` column of the forecasts and scores, the user's model."""
BASELINE_MODEL = "baseline"
"""In the same column, the flat baseline."""
ERROR = "error"
"""In the `sampling` column, a fit that gave no forecast."""
ALL_PLACES = "(all)"
"""In the `place` column, the scores over all places."""

_DIAGNOSTICS: Final = ("max_r_hat", "min_ess_bulk", "min_ess_tail", "divergences")
_FIT_COLUMNS = [
    "place",
    "as_of",
    "sampling",
    "model",
    *_DIAGNOSTICS,
    "seconds",
    "compile_seconds",
    "seed",
    "problems",
    "notes",
    "traceback",
]
_TARGET_COLUMNS = ["place", "as_of", "series", "horizon"]
"""Together, these identify what a forecast is of."""
_FORECAST_COLUMNS = ["model", *_TARGET_COLUMNS, "end", "sampling", "observed", *QUANTILES]

FitSummary = dict[str, Any]
"""What is kept of one fit, in a form that JSON can hold: its row of `fits`, and the `quantiles` of each series."""


class Task(NamedTuple):
    """What a worker needs to make one fit and its forecasts."""

    study: Study
    targets: dict[str, Target]
    """What to forecast, by series."""


@dataclass(frozen=True)
class Backtest:
    """The results of a backtest. Each table is written as one CSV file."""

    plan: Plan
    fits: pd.DataFrame
    """A row for each of the plan's rounds, in the same order."""
    forecasts: pd.DataFrame
    """A row for each forecast, of the run or the baseline, with its quantiles, outcome and scores."""
    scores: pd.DataFrame
    """The scores, averaged over the forecast dates."""
    reused: int
    """How many fits were taken from an earlier backtest."""
    seconds: float
    nowcasts: pd.DataFrame = field(default_factory=pd.DataFrame)
    nowcast_scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `forecasts` and `scores`, for the weeks up to each date. They are empty unless a series is nowcast."""

    @property
    def passed(self) -> bool:
        """Whether every fit gave a forecast, and none failed the sampler's checks."""
        return not self.fits.sampling.isin(["fail", ERROR]).any()


def backtest(plan: Plan, executor: Executor, finished: SavedFits, progress: Progress) -> Backtest:
    """Fit each round of the plan that is not in `finished`, and score the forecasts of all rounds."""
    started_at = time.perf_counter()
    summaries, reused = _fit_rounds(plan, executor, finished, progress)

    fit_rows = []
    forecast_rows = []
    past_rows = []
    for round_, summary in zip(plan.rounds, summaries, strict=True):
        labels = {"place": round_.place, "as_of": label_of(round_.date, plan.dated)}
        fit_rows.append({**summary, **labels, "notes": " ".join(round_.notes)})
        forecast_rows += [row | labels for row in _forecast_rows(plan, round_, summary)]
        past_rows += [row | labels for row in nowcast_rows(plan, round_, summary, RUN_MODEL, BASELINE_MODEL)]

    nowcasts = score(pd.DataFrame(past_rows, columns=_FORECAST_COLUMNS))
    forecasts = score(pd.DataFrame(forecast_rows, columns=_FORECAST_COLUMNS))
    return Backtest(
        plan=plan,
        fits=pd.DataFrame(fit_rows, columns=_FIT_COLUMNS),
        forecasts=forecasts,
        scores=_mean_scores(forecasts),
        reused=reused,
        seconds=time.perf_counter() - started_at,
        nowcasts=nowcasts,
        nowcast_scores=_mean_scores(nowcasts),
    )


def _fit_rounds(
    plan: Plan, executor: Executor, finished: SavedFits, progress: Progress
) -> tuple[list[FitSummary], int]:
    """Return a summary of each round's fit, and how many of them were taken from `finished`."""
    # All three are keyed by the round's index.
    outcomes: dict[int, FitSummary | Failure] = {}
    tasks: dict[int, Task] = {}
    fingerprints: dict[int, str] = {}
    reused = 0
    for index, round_ in enumerate(plan.rounds):
        if isinstance(round_.study, Failure):
            outcomes[index] = round_.study
            continue
        fingerprints[index] = fingerprint(round_.study, plan.step, plan.options.horizon, plan.options.foresight)
        saved = finished.read(fingerprints[index])
        if saved is None:
            tasks[index] = Task(round_.study, round_.targets)
        else:
            outcomes[index] = saved
            reused += 1

    padding = _common_padding(plan)
    padded_tasks = (Task(with_padding(task.study, padding), task.targets) for task in tasks.values())
    round_indices = list(tasks)
    progress.begin(f"Making {len(tasks)} of {len(plan.rounds)} fits", len(tasks))
    try:
        for task_index, outcome in executor.map(forecast_once, padded_tasks):
            index = round_indices[task_index]
            if not isinstance(outcome, Failure):
                finished.write(fingerprints[index], outcome)
            outcomes[index] = outcome
            progress.advance(1)
    except (KeyboardInterrupt, InputError):
        if any(not isinstance(outcome, Failure) for outcome in outcomes.values()):
            progress.tell("The finished fits are saved. Use --resume to continue from them.")
        raise
    return [_as_summary(outcomes[index]) for index in range(len(plan.rounds))], reused


def _as_summary(outcome: FitSummary | Failure) -> FitSummary:
    """Describe a failure as a fit that has no forecasts. A summary is returned as it is."""
    if isinstance(outcome, Failure):
        return {"sampling": ERROR, "problems": outcome.message, "traceback": outcome.traceback, "quantiles": {}}
    return outcome


def _common_padding(plan: Plan) -> Padding:
    """Return one set of array sizes for all rounds, so that they share their compiled code.

    The sizes affect rounding, and so the random draws. They must therefore not depend on how later data were cleaned.
    So they allow for every observation up to each date to be fitted, and for some observations to be merged.
    """
    dated_studies = [(round_.date, round_.study) for round_ in plan.rounds if isinstance(round_.study, Study)]
    padding = padding_for(study for _, study in dated_studies)
    for date, study in dated_studies:
        past_times = study.times[study.times <= study.clock.time(date)]
        max_observations = [int(np.ptp(past_times) / series.observations.interval) + 1 for series in study.observed]
        mergeable = {model.name for model in study.observation_models if model.kind != "current"}
        padding = replace(
            padding,
            fitted_points=max(padding.fitted_points, len(past_times)),
            observations=max(padding.observations, *max_observations),
            periods=padding.periods | mergeable,
        )
    return padding


def forecast_once(task: Task) -> FitSummary:
    """Fit one study, and summarise the fit and its forecasts.

    This does all that `calib run` does except draw the report, so that it tests the forecast a user would have had.
    """
    # Imported here, because only a worker needs JAX.
    from calib.workflows.run import run_study

    result = run_study(task.study)
    quantiles = {}
    for series in task.study.observed:
        name = series.model.name
        if name in task.targets:
            predictions = result.posterior["predictions"][name].to_numpy()[0]
            nowcast = result.posterior["nowcast"][name].to_numpy()[0] if series.late_reports else None
            quantiles[name] = _forecast_quantiles(task.study, series, predictions, nowcast, task.targets[name])

    record = result.record
    problems = [finding for finding in result.findings if finding["severity"] in ("fail", "implausible")]
    return {
        **result.verdict,
        **{name: record["diagnostics"][name] for name in _DIAGNOSTICS},
        "seconds": record["seconds"]["total"],
        "compile_seconds": record["seconds"]["compile"],
        "seed": str(record["seed"]),
        "problems": " ".join(f"{finding['code']}: {finding['message']}" for finding in problems),
        "quantiles": quantiles,
        "nowcasts": summarise_nowcasts(task.study, result),
    }


def _forecast_quantiles(
    study: Study,
    series: ObservedSeries,
    predictions: Float[np.ndarray, "draw ahead"],
    nowcast: Float[np.ndarray, "draw past"] | None,
    target: Target,
) -> list[list[float]]:
    """Aggregate a series' predictions into the target's spans, and return the quantiles at each horizon."""
    # Imported here, because only a worker needs JAX.
    from calib.forecast.weekly import quantile_table, span_paths

    observations = series.observations
    # The predictions start after the fitted period. A span may start inside it, so the observed past is put in front.
    past_length = observations.last_accepted + 1
    padded = np.pad(predictions, ((0, 0), (past_length, 0)), constant_values=np.nan)
    paths = with_observed_past(observations, series.model.kind, padded)
    if nowcast is not None:
        paths[:, : nowcast.shape[1]] = nowcast

    ends = study.clock.time(target.ends)
    spans = span_paths(series.model, observations, paths, ends, target.length)
    table = quantile_table(spans.values).set_index(spans.times).reindex(ends)
    return table[QUANTILES].to_numpy().tolist()


def _forecast_rows(plan: Plan, round_: Round, summary: FitSummary) -> Iterator[dict[str, Any]]:
    """Yield a row for each series, model and horizon of a round. A fit that gave no forecast has NaN quantiles."""
    for series, target in round_.targets.items():
        observed = plan.truth[round_.place][series].values(target.ends, target.length)
        no_forecast = np.full((len(target.ends), len(LEVELS)), np.nan)
        quantiles = {RUN_MODEL: summary["quantiles"].get(series, no_forecast), BASELINE_MODEL: target.baseline}
        sampling = {RUN_MODEL: summary["sampling"], BASELINE_MODEL: "none"}
        for model in (RUN_MODEL, BASELINE_MODEL):
            for index, end in enumerate(target.ends):
                yield {
                    "model": model,
                    "series": series,
                    "horizon": index + 1,
                    "end": label_of(end, plan.dated),
                    "sampling": sampling[model],
                    "observed": observed[index],
                    **dict(zip(QUANTILES, quantiles[model][index], strict=True)),
                }


def _mean_scores(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Average the scores by place and series. If the run has places, the averages over all of them come first."""
    by_place = summarise(forecasts, _TARGET_COLUMNS, ["place", "series"], BASELINE_MODEL)
    if not forecasts.place.any():
        return by_place
    over_places = summarise(forecasts, _TARGET_COLUMNS, ["series"], BASELINE_MODEL).assign(place=ALL_PLACES)
    return pd.concat([over_places, by_place])[by_place.columns]
