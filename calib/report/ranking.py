"""Summarise each place of a run in one line, and rank the places by one quantity."""

import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from calib.checks.findings import Verdict
from calib.model.baseline import BASELINE
from calib.model.latest import LATEST_REPRODUCTION_NUMBER
from calib.report import words
from calib.report.estimates import Estimate, Row, median_and_interval, prior_dominated, summary_rows
from calib.report.formatting import capital
from calib.report.plots.sparkline import Sparkline, sparkline
from calib.results.folder import REPORT, as_csv, as_spreadsheet_text
from calib.results.places import folder_of, read_place
from calib.results.record import PlaceEntry, PlacesRecord
from calib.results.result import Result

NOT_FITTED = "not fitted"
"""Stands in for the sampling verdict of a place that has no result. `places.csv` stores it."""
_STATISTICS = ("mean", "q0.025", "q0.5", "q0.975")
_TIME_TOLERANCE = 1e-9
_NO_ESTIMATE = Estimate("", "")


@dataclass(frozen=True)
class PlaceSummary:
    """What the index shows of one place. The defaults describe a place that was not fitted."""

    name: str
    folder: str
    """The name of its folder under `places/`."""
    sampling: str = NOT_FITTED
    """The verdict on its sampling."""
    model: str = ""
    """The verdict on its model."""
    reason: str = ""
    """Why it cannot be trusted, or else the headings of its warnings."""
    figure: str = ""
    """The name of the quantity by which the places are ranked."""
    about: str = ""
    """That quantity's description."""
    estimate: Mapping[str, float] = field(default_factory=dict)
    """That quantity's mean and quantiles."""
    shown: Estimate = _NO_ESTIMATE
    """Its median and interval, formatted."""
    score: float = math.nan
    """The value that sets the rank: the median, or for a comparison its probability."""
    prior_dominated: Sequence[str] = ()
    """The quantities that the priors dominate."""
    data_to: str = ""
    """The date or time of the last fitted observation."""
    has_report: bool = False
    sparkline: Sparkline | None = None

    @property
    def fitted(self) -> bool:
        """Whether the place has a result, even one that failed its checks."""
        return self.sampling != NOT_FITTED

    @property
    def trusted(self) -> bool:
        """Whether the place has a result whose sampling did not fail and whose model is not implausible."""
        return self.sampling in ("pass", "none") and self.model != "implausible"


@dataclass(frozen=True)
class Ranking:
    """The places of a run, in order."""

    trusted: list[PlaceSummary]
    """The ranked places, the highest first."""
    others: list[PlaceSummary]
    """The places with no rank, because their estimates are missing or may be wrong."""
    common: list[Row]
    """The shared parameters of a pooled fit, and its means and spreads between places."""

    @property
    def lines(self) -> list[PlaceSummary]:
        """All places, the ranked ones first."""
        return [*self.trusted, *self.others]

    @cached_property
    def data_to(self) -> str:
        """The most common end of the data among the ranked places."""
        if not self.trusted:
            return ""
        return statistics.mode(line.data_to for line in self.trusted)

    @property
    def verdict(self) -> Verdict:
        """The worst verdicts of any place. A place that was not fitted counts as failed."""
        worst: Verdict = {"sampling": "none", "model": "ok"}

        sampling = {line.sampling for line in self.lines}
        if "fail" in sampling or NOT_FITTED in sampling:
            worst["sampling"] = "fail"
        elif "pass" in sampling:
            worst["sampling"] = "pass"

        model = {line.model for line in self.lines}
        if "implausible" in model:
            worst["model"] = "implausible"
        elif "caution" in model:
            worst["model"] = "caution"
        return worst

    def verdicts(self) -> list[words.VerdictLine]:
        """Return the worst verdicts on the sampling and on the model, with how many places had each verdict."""
        worst = self.verdict
        return [
            words.VerdictLine("Sampling", worst["sampling"], _tally([line.sampling for line in self.lines])),
            words.VerdictLine("Model", worst["model"], _tally([line.model for line in self.lines])),
        ]

    def as_csv(self) -> bytes:
        """Return the contents of `places.csv`."""
        rows = [_csv_row(line, rank) for rank, line in enumerate(self.lines, start=1)]
        return as_csv(pd.DataFrame(rows))


def rank_places(folder: Path, record: PlacesRecord) -> Ranking:
    """Read each place's result, and rank those that can be trusted.

    The first fitted place supplies the common parameters, and the quantity to rank by if the run names none.
    """
    lines = []
    ranked_by = record["rank"]
    common = None
    for entry in record["places"]:
        if "error" in entry:
            lines.append(PlaceSummary(entry["name"], entry["folder"], reason=entry["error"]))
            continue
        result = read_place(folder, entry)
        ranked_by = ranked_by or _default_quantity(result)
        if common is None:
            rows = {row.name: row for row in summary_rows(result)}
            common = [rows[name] for name in record["common"] if name in rows]
        has_report = (folder_of(folder, entry["folder"]) / REPORT).is_file()
        lines.append(_line(entry, result, ranked_by, has_report=has_report))

    trusted = [line for line in lines if line.trusted]
    # The highest score comes first, and an undefined score last.
    trusted.sort(key=lambda line: math.inf if math.isnan(line.score) else -line.score)
    others = [line for line in lines if not line.trusted]
    return Ranking(trusted, others, common or [])


def _default_quantity(result: Result) -> str:
    """Choose what to rank by: the Rt that a report quotes, or else another, an output, a parameter or a series."""
    quantities = result.record["quantities"]
    common = result.record.get("common", [])
    of_this_place = [name for name in result.summary.name if name not in common]
    outputs = [name for name in of_this_place if quantities[name]["role"] == "output" and not quantities[name]["time"]]
    latest = [name for name in outputs if name == LATEST_REPRODUCTION_NUMBER]
    candidates = [
        *latest,
        *words.reproduction_numbers(result),
        *outputs,
        *of_this_place,
        *result.trajectories.variable[:1],
    ]
    return candidates[0]


def _line(entry: PlaceEntry, result: Result, ranked_by: str, *, has_report: bool) -> PlaceSummary:
    """Summarise a fitted place. A time-varying quantity is taken at the end of the data, or else of the run."""
    record = result.record
    end = record["last_fitted"]
    if end is None:
        end = record["scenarios"][BASELINE]["until"]

    quantity: Mapping[str, Any] = record["quantities"].get(ranked_by, {})
    about = quantity.get("about", "")
    rows = result.summary[result.summary.name == ranked_by]
    if rows.empty:
        rows = _trajectory_at(result, ranked_by, end)
        when = "at the end of the data" if record["series"] else "at the end of the run"
        about = f"{about}, {when}" if about else when

    if rows.empty:
        estimate = dict.fromkeys(_STATISTICS, math.nan)
        shown = _NO_ESTIMATE
    else:
        estimate = {statistic: float(rows[statistic].iloc[0]) for statistic in _STATISTICS}
        shown = median_and_interval(result, {"name": ranked_by, **estimate})

    return PlaceSummary(
        name=entry["name"],
        folder=entry["folder"],
        sampling=result.verdict["sampling"],
        model=result.verdict["model"],
        reason=_reason(result),
        figure=ranked_by,
        about=about,
        estimate=estimate,
        shown=shown,
        score=estimate["mean" if quantity.get("probability") else "q0.5"],
        data_to=str(result.clock.date(end) or f"{end:g}") if record["series"] else "",
        prior_dominated=prior_dominated(result),
        has_report=has_report,
        sparkline=sparkline(result),
    )


def _trajectory_at(result: Result, variable: str, time: float) -> pd.DataFrame:
    """Return the last row of a variable's baseline trajectory up to `time`. The table is empty if there is none."""
    table = result.trajectories
    trajectory = table[(table.scenario == BASELINE) & (table.variable == variable)]
    return trajectory[trajectory.time <= time + _TIME_TOLERANCE].tail(1)


def _reason(result: Result) -> str:
    """Return the messages that make a result untrustworthy, or else the headings of its warnings."""
    serious = [finding["message"] for finding in result.findings if finding["severity"] in ("fail", "implausible")]
    return " ".join(serious) or capital(words.warning_headings(result))


def _tally(verdicts: Sequence[str]) -> str:
    """Say how many places had each verdict. An empty verdict is that of a place that was not judged."""
    counts = Counter(verdict for verdict in verdicts if verdict)
    listed = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.most_common())
    places = "places" if len(verdicts) > 1 else "place"
    return f"Of {len(verdicts):,} {places}: {listed or 'none judged'}."


def _csv_row(line: PlaceSummary, rank: int) -> dict[str, object]:
    return {
        "place": as_spreadsheet_text(line.name),
        "rank": rank if line.trusted else "",
        "sampling": line.sampling,
        "model": line.model,
        "name": line.figure,
        **{statistic: line.estimate.get(statistic) for statistic in _STATISTICS},
        "data_to": line.data_to,
        "reason": as_spreadsheet_text(line.reason),
        "folder": f"places/{line.folder}" if line.fitted else "",
    }
