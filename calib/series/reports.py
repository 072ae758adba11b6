"""A series to its reports: the period that each covers, and the figure that the noise applies to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from calib.series.series import Series
from calib.spec import limits
from calib.spec.errors import InputError
from calib.spec.observations import Observation

_STEADY = 4
"""This many equal gaps in a row show how often a series is reported."""
_ROWS = ("begin", "end", "value", "reported", "trials", "held_out", "fitted")


@dataclass(frozen=True)
class Reports:
    """One row for each report, made or still to come. A row covers the time after `begin`, up to and with `end`."""

    begin: Float[np.ndarray, " report"]
    end: Float[np.ndarray, " report"]
    value: Float[np.ndarray, " report"]
    """A level or the period's count, so an increment for a cumulative series. NaN where there is none."""
    reported: Float[np.ndarray, " report"]
    """As in the file."""
    trials: Float[np.ndarray, " report"]
    held_out: Bool[np.ndarray, " report"]
    fitted: Bool[np.ndarray, " report"]
    cadence: float
    """The usual time between reports, at the end of the fitted period."""
    opening: float
    """A cumulative series' total at the first `begin`."""

    def rows(self, chosen: np.ndarray) -> "Reports":
        changes: dict[str, Any] = {key: getattr(self, key)[chosen] for key in _ROWS}
        return replace(self, **changes)


def make_reports(series: Series, observation: Observation) -> Reports:
    """Every report that the file has a row for."""
    keep = (
        ~np.isnan(series.values) if observation.kind == "cumulative" or observation.source.keys.carried else slice(None)
    )
    end, reported, trials, held_out = (
        column[keep] for column in (series.times, series.values, series.trials, series.held_out)
    )
    # Later rows say nothing of earlier ones, so that holding them out is the same as not having them.
    usual = _usual_gaps(end[~held_out])
    cadence = observation.source.keys.period or float(usual[-1])
    usual = np.append(usual, _usual_gaps(end)[len(usual) :])
    value, opening = reported, np.nan
    if observation.kind == "current":
        begin = end
    elif observation.kind == "cumulative":
        begin, value, opening = end[:-1], np.diff(reported), float(reported[0])
        trials = np.diff(trials) if observation.trials else trials[1:]
        end, reported, held_out = end[1:], reported[1:], held_out[1:]
    else:
        begin = end - _periods(series, end, usual, observation)
    return Reports(begin, end, value, reported, trials, held_out, ~held_out & ~np.isnan(value), cadence, opening)


def _usual_gaps(times: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """For each row, the gap of the last steady stretch of reports, or else of the first. With none, its own gap."""
    if len(times) < 2:
        return np.ones(len(times))
    gaps = np.diff(times)
    stretch = np.cumsum(np.append(True, ~np.isclose(gaps[1:], gaps[:-1], rtol=1e-6, atol=0)))
    steady = np.bincount(stretch)[stretch] >= _STEADY
    if steady.any():
        gaps = gaps[np.maximum.accumulate(np.where(steady, np.arange(len(gaps)), np.argmax(steady)))]
    elif 2 * np.isclose(gaps, gaps.min()).sum() > len(gaps):
        gaps = np.full_like(gaps, gaps.min())
    return np.append(gaps[0], gaps)


def _periods(
    series: Series, end: Float[np.ndarray, " row"], usual: Float[np.ndarray, " row"], observation: Observation
) -> Float[np.ndarray, " row"]:
    """A count covers the time since the last one, unless that is several usual gaps: then reports are missing."""
    gaps = np.append(observation.source.keys.period or usual[0], np.diff(end))
    if observation.source.keys.carried:
        return gaps
    if observation.source.keys.period is None:
        multiple = gaps / usual
        return np.where((multiple > 1.5) & np.isclose(multiple, np.round(multiple)), usual, gaps)
    origin = f"{observation.source.origin} period = {observation.source.keys.period:g}"
    if series.dated and not observation.source.keys.period.is_integer():
        raise InputError(f"{origin}: give a whole number of days.")
    if (overlapping := gaps < observation.source.keys.period * (1 - 1e-6)).any():
        raise InputError(
            f"{origin}: periods would overlap, as reports are closer than that on {series.when(end[overlapping])}."
        )
    return np.full_like(gaps, observation.source.keys.period)


def screen(reports: Reports, series: Series, observation: Observation, earliest: float) -> tuple[Reports, list[str]]:
    """Leave out of the fit what the model or the noise cannot produce, and say so.

    `earliest` is the earliest time from which the model can give a level or a count.
    """
    name, noise, notes = observation.name, observation.noise, []

    def note(times: np.ndarray, words: str) -> None:
        if len(times):
            notes.append(f"{name}: {len(times)} {words}: {series.when(times)}.")

    early = reports.begin < earliest - 1e-9
    note(reports.end[early & reports.fitted], "report(s) left out, as they reach back before the model's start")
    if early.any() and observation.kind == "cumulative":
        reports = replace(reports, opening=float(reports.reported[early][-1]))
    reports = reports.rows(~early)
    inside = ~series.held_out & (series.times >= earliest)
    how = "so the next increment covers a longer period" if observation.kind == "cumulative" else "and not fitted"
    how = "and taken as carried into the next report" if observation.source.keys.carried else how
    note(series.times[inside & np.isnan(series.values)], f"value(s) missing, {how}")
    if observation.kind == "new":
        after_gap = reports.end[1:][~reports.held_out[1:] & (reports.begin[1:] > reports.end[:-1] + 1e-9)]
        advice = "Set carried = true if their counts are in the next report. They come before"
        note(after_gap, f"gap(s) with no rows, taken as unobserved. {advice}")

    value, what = reports.value, "increment(s)" if observation.kind == "cumulative" else "value(s)"
    unusable = np.zeros_like(reports.fitted)
    if noise.counts:
        unusable = value < 0
        note(reports.end[reports.fitted & unusable], f"negative {what} left out")
        fractional = reports.fitted & (np.abs(value - np.round(value)) > 1e-6)
        note(reports.end[fractional], f"{what} not whole, though {noise.family} noise is meant for counts")
    elif noise.log_scale:
        unusable = value + observation.offset <= 0
        words = f"{what} of 0 or less left out, as they have no logarithm (offset = 1 would keep zeros)"
        note(reports.end[reports.fitted & unusable], words)
    if observation.trials and (excess := reports.fitted & (value > reports.trials)).any():
        raise InputError(
            f"{observation.source.origin}: there are more positives than trials on {series.when(reports.end[excess])}."
        )
    reports = replace(reports, fitted=reports.fitted & ~unusable)
    if not reports.fitted.any():
        cause = " ".join(notes) or "A cumulative series needs at least two totals."
        raise InputError(f"{observation.source.origin}: no report is left to fit. {cause}")
    return reports, notes


def extend(reports: Reports, observation: Observation, horizon: float) -> Reports:
    """The reports up to `horizon`, with a row at the usual cadence wherever the forecast has none."""
    reports = reports.rows(reports.end <= horizon + 1e-9)
    cadence, kind = reports.cadence, observation.kind
    if (horizon - reports.end[~reports.held_out][-1]) / cadence > limits.TIME_STEPS:
        raise InputError(f"{observation.source.origin}: the forecast may hold {limits.TIME_STEPS:,} reports at most.")
    last_fitted = np.flatnonzero(~reports.held_out)[-1]
    added = []
    for row in range(last_fitted, len(reports.end)):
        is_last = row + 1 == len(reports.end)
        stop = horizon if is_last else reports.begin[row + 1] if kind == "new" else reports.end[row + 1] - cadence
        added += [reports.end[row] + cadence * i for i in range(1, int((stop - reports.end[row]) / cadence + 1e-6) + 1)]
    if kind != "new" and max([reports.end[-1], *added]) < horizon - 1e-6 * cadence:
        added.append(horizon)
    end = np.array(added, dtype=float)
    blank, no = np.full(len(end), np.nan), np.zeros(len(end), bool)
    new = {"begin": end - cadence, "end": end, "value": blank, "reported": blank, "trials": blank}
    columns: dict[str, Any] = {key: np.append(getattr(reports, key), new.get(key, no)) for key in _ROWS}
    reports = replace(reports, **columns).rows(np.argsort(columns["end"]))
    if kind == "current":
        reports = replace(reports, begin=reports.end)
    elif kind == "cumulative":
        begin = np.append(reports.begin[0], reports.end[:-1])
        reports = replace(reports, begin=begin, value=np.diff(reports.reported, prepend=reports.opening))
    usual_trials = np.round(np.median(reports.trials[reports.fitted]))
    return replace(reports, trials=np.where(reports.trials >= 0, reports.trials, usual_trials))
