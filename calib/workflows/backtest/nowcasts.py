"""Score the nowcasts of a backtest: what each date's last weeks were expected to come to, against what they did.

The baseline takes the counts so far as final.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from calib.data.clean.weeks import WEEK
from calib.forecast.scores import LEVELS, QUANTILES
from calib.results.result import Result
from calib.study.study import Study
from calib.workflows.backtest.dates import label_of
from calib.workflows.backtest.plan import Plan, Round

_WEEKS_BACK = 3


def summarise_nowcasts(study: Study, result: Result) -> dict[str, list[dict[str, Any]]]:
    """Return each nowcast series' last few weeks, newest first, in a form that JSON can hold."""
    summaries = {}
    for series, totals in result.nowcast_totals.groupby("series", sort=False):
        weeks_back = (totals.time.max() - totals.time) / WEEK
        weeks = totals[weeks_back.isin(range(_WEEKS_BACK))][::-1]
        summaries[str(series)] = [
            {"end": week["time"] - study.clock.time(0.0), "reported": week["reported"], "quantiles": quantiles}
            for week, quantiles in zip(weeks.to_dict("records"), weeks[QUANTILES].to_numpy().tolist(), strict=True)
        ]
    return summaries


def nowcast_rows(
    plan: Plan, round_: Round, summary: Mapping[str, Any], run_model: str, baseline_model: str
) -> Iterator[dict[str, Any]]:
    """Yield a row for each series, model and week of a round. The horizons are 0, -1 and so on."""
    for series, weeks in summary.get("nowcasts", {}).items():
        for weeks_back, week in enumerate(weeks):
            (observed,) = plan.truth[round_.place][series].values(np.array([week["end"]]), WEEK)
            labels = {"series": series, "horizon": -weeks_back, "end": label_of(week["end"], plan.dated)}
            for model, sampling, quantiles in (
                (run_model, summary["sampling"], week["quantiles"]),
                (baseline_model, "none", [week["reported"]] * len(LEVELS)),
            ):
                values = dict(zip(QUANTILES, quantiles, strict=True))
                yield {"model": model, "sampling": sampling, "observed": observed, **labels, **values}
