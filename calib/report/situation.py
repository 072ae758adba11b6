"""Say whether an epidemic is growing, how fast, and how large it is, for a reader who must decide what to do.

This needs a model with an output `R_now` and a time `t_seen`. It also uses `growing` and `growth_now` if it has them.
"""

import math
from typing import NamedTuple

import pandas as pd

from calib.config.diseases import GENERATION_TIME
from calib.model.baseline import BASELINE
from calib.model.latest import LATEST_REPRODUCTION_NUMBER, LATEST_TIME_SEEN
from calib.report.estimates import median_and_interval
from calib.report.formatting import capital, number
from calib.results.result import Result

_DIRECTIONS = ((0.9, "rising"), (0.75, "probably rising"), (0.25, ""), (0.1, "probably falling"), (-1, "falling"))
"""Each holds if the probability of growth is above its number. The limits are those of the US CDC's epidemic trends."""
_LONGEST_DOUBLING_DAYS = 365
_WEEKS_AHEAD = 4


class Fact(NamedTuple):
    label: str
    value: str


class WeekTable(NamedTuple):
    """The forecast of the coming weeks, with a row for each week and a column for each series."""

    headings: list[str]
    rows: list[list[str]]


class Situation(NamedTuple):
    direction: str
    """A sentence. It is empty if the model has no output `growing`."""
    facts: list[Fact]
    weeks: WeekTable


class _Quantiles(NamedTuple):
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, row: pd.Series) -> "_Quantiles":
        return cls(row["q0.025"], row["q0.5"], row["q0.975"])


def situation(result: Result) -> Situation | None:
    """Return the state of the epidemic at the end of the data, if the result is a fit of a model that tells it."""
    time_seen = last_time_seen(result)
    if time_seen is None:
        return None
    summary = result.summary.set_index("name", drop=False)
    when = result.clock.label(time_seen)

    reproduction = _Quantiles.of(summary.loc[LATEST_REPRODUCTION_NUMBER])
    facts = [Fact(f"Rt on {when}", "{median:.2f} ({low:.2f} to {high:.2f})".format(**reproduction._asdict()))]
    if "growth_now" in summary.index:
        facts.append(_pace(_Quantiles.of(summary.loc["growth_now"])))
    facts += _latest_levels(result)
    direction = _direction(result, summary.loc["growing"], when) if "growing" in summary.index else ""
    return Situation(direction, facts, _weeks(result))


def last_time_seen(result: Result) -> float | None:
    """Return `t_seen`, if the result is a fit and has `R_now`."""
    if result.verdict["sampling"] == "none" or LATEST_REPRODUCTION_NUMBER not in set(result.summary.name):
        return None
    return _typical_value(result, LATEST_TIME_SEEN)


def generation_time_sentence(result: Result) -> str:
    """Name the generation time that a result assumes, and where it comes from. It is empty if the model has none."""
    record = result.record
    quantities = record["quantities"]
    mean = f"{GENERATION_TIME}_mean" if f"{GENERATION_TIME}_mean" in quantities else GENERATION_TIME
    if _typical_value(result, mean) is None:
        return ""
    text = f"Generation time: mean {_described(result, mean)}"
    if f"{GENERATION_TIME}_sd" in quantities:
        text += f", sd {_described(result, f'{GENERATION_TIME}_sd')}"

    given = {*record["run"].get("parameters", {}), *record["run"].get("delays", {})}
    if source := record["delay_sources"].get(GENERATION_TIME):
        return f"{text}. This is {source}."
    if given & {GENERATION_TIME, mean}:
        return f"{text}, as the run file gives it."
    return f'{text}, by default. Rt depends on it, so if your disease differs, set disease = "..." in the run file.'


def _typical_value(result: Result, name: str) -> float | None:
    """Return a quantity's fixed value, or else its median."""
    quantity = result.record["quantities"].get(name)
    if quantity and quantity["fixed"] is not None:
        return float(quantity["fixed"])
    medians = result.summary["q0.5"][result.summary.name == name]
    return float(medians.iloc[0]) if len(medians) and math.isfinite(medians.iloc[0]) else None


def _described(result: Result, name: str) -> str:
    """Write a duration, with its 95% interval if it is uncertain."""
    unit = " days" if result.clock.start else ""
    fixed = result.record["quantities"][name]["fixed"]
    if fixed is not None:
        return f"{number(float(fixed))}{unit}"
    low, median, high = _Quantiles.of(result.summary.set_index("name").loc[name])
    return f"{number(median)}{unit} ({number(low)} to {number(high)})"


def _direction(result: Result, growing: pd.Series, when: str) -> str:
    if math.isnan(growing["mean"]):
        return ""
    words = next(words for least, words in _DIRECTIONS if growing["mean"] > least)
    is_falling = words.endswith("falling")
    share = 1 - growing["mean"] if is_falling else growing["mean"]
    probability = median_and_interval(result, {"name": "growing", "mean": share}).median
    if not words:
        return (
            f"It is not clear whether infections were rising or falling on {when} (rising: {probability} probability)."
        )
    return f"Infections were {words} on {when} ({probability} probability)."


def _pace(growth: _Quantiles) -> Fact:
    """Give the doubling or halving time. If growth could be either way, give the quickest of each."""
    if growth.low > 0:
        return Fact("Doubling time", f"{_days(growth.median)} days ({_days(growth.high)} to {_days(growth.low)})")
    if growth.high < 0:
        return Fact("Halving time", f"{_days(growth.median)} days ({_days(growth.low)} to {_days(growth.high)})")
    label = "Doubling time" if growth.median > 0 else "Halving time"
    interval = f"from doubling in {_days(growth.high)} to halving in {_days(growth.low)}"
    return Fact(label, f"{_days(growth.median)} days ({interval})")


def _days(growth_rate: float) -> str:
    if not abs(growth_rate) > math.log(2) / _LONGEST_DOUBLING_DAYS:
        return f"over {_LONGEST_DOUBLING_DAYS}"
    days = math.log(2) / abs(growth_rate)
    return f"{days:.1f}" if days < 9.95 else f"{days:.0f}"


def _latest_levels(result: Result) -> list[Fact]:
    """Give each series' latest week as it is nowcast, or else what it measures at the end of the data."""
    record = result.record
    table = result.trajectories
    latest = table[(table.scenario == BASELINE) & (table.time == record["last_fitted"])].set_index("variable")
    facts = []
    for name, series in record["series"].items():
        if nowcast := nowcast_fact(result, name):
            facts.append(nowcast)
        elif series["of"] in latest.index:
            subject = capital(record["quantities"][series["of"]]["about"] or series["label"])
            per_day = " a day" if series["kind"] != "current" and result.clock.start else ""
            row = latest.loc[series["of"]]
            facts.append(Fact(f"{subject}{per_day} on {result.clock.label(row.time)}", _rounded_estimate(row)))
    return list(dict.fromkeys(facts))


def nowcast_fact(result: Result, series: str) -> Fact | None:
    """Say what a series' last seven days will come to, or its last count if it has no such total."""
    label = capital(result.record["series"][series]["label"])
    for table, period in ((result.nowcast_totals, "in the 7 days to"), (result.nowcast, "for")):
        rows = table[table.series == series] if len(table) and result.record["job"] == "run" else table[:0]
        if len(rows):
            row = rows.iloc[-1]
            value = f"{_rounded_estimate(row)}, with {number(row.reported)} reported so far"
            return Fact(f"{label} {period} {result.clock.label(row.time)}", value)
    return None


def _weeks(result: Result) -> WeekTable:
    weekly = result.weekly[(result.weekly.scenario == BASELINE) & (result.weekly.horizon > 0)]
    # A series that is measured irregularly has few forecasts at a week's end, so it does not set the rows.
    times_by_series = [sorted(weekly.time[weekly.series == name])[:_WEEKS_AHEAD] for name in result.record["series"]]
    times = max(times_by_series, key=len, default=[])
    weekly = weekly[weekly.time.isin(times)]
    names = [name for name in result.record["series"] if (weekly.series == name).any()]
    rows = []
    for time in times:
        by_series = weekly[weekly.time == time].set_index("series")
        cells = [_rounded_estimate(by_series.loc[name]) if name in by_series.index else "" for name in names]
        rows.append([result.clock.label(time), *cells])
    return WeekTable(["Week ending", *(capital(result.record["series"][name]["label"]) for name in names)], rows)


def _rounded_estimate(row: pd.Series) -> str:
    """Write a median and its interval to three significant digits, since more would suggest false precision."""
    low, median, high = (_rounded(value) for value in _Quantiles.of(row))
    return f"{median} ({low} to {high})"


def _rounded(value: float) -> str:
    return number(float(f"{value:.2g}" if abs(value) < 100 else f"{value:.3g}"))
