"""A series to its reports: the period that each covers, and the figure that the noise applies to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from calib.series.periods import periods, usual_gaps
from calib.series.rules import apply_rules, merged_begins
from calib.series.series import Series
from calib.spec import limits
from calib.spec.errors import InputError
from calib.spec.observations import Observation

_ROWS = ("begin", "end", "value", "reported", "trials", "held_out", "fitted", "passed")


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
    passed: Bool[np.ndarray, " report"]
    """The figure is shown but not believed, and the next report that is believed covers its period too."""
    cadence: float
    """The usual time between reports, at the end of the fitted period."""
    opening: float
    """A cumulative series' total at the first `begin`."""
    notes: tuple[str, ...] = ()

    def rows(self, chosen: np.ndarray) -> "Reports":
        changes: dict[str, Any] = {key: getattr(self, key)[chosen] for key in _ROWS}
        return replace(self, **changes)

    @property
    def anchor(self) -> int:
        """The last row of the fitted period whose figure is believed."""
        return int(np.flatnonzero(~self.held_out & ~self.passed & ~np.isnan(self.reported))[-1])

    def totals(self, counts: Float[np.ndarray, "draw report"], *, anchored: bool) -> Float[np.ndarray, "draw report"]:
        """Running totals from each period's count. If `anchored`, they go on from the last total believed."""
        totals, anchor = np.empty(counts.shape), self.anchor if anchored else None
        for row, base in enumerate(np.searchsorted(self.end, self.begin + 1e-9) - 1):
            before = self.opening if base < 0 else self.reported[base] if base == anchor else totals[:, base]
            totals[:, row] = before + counts[:, row]
        return totals


def make_reports(series: Series, observation: Observation) -> Reports:
    """Every report that the file has a row for, with the rules applied."""
    source, kind = observation.source, observation.kind
    if kind == "cumulative" or source.keys.carried:
        series = series.rows(~np.isnan(series.values))
    end, trials, held_out, usual = series.times, series.trials, series.held_out, usual_gaps(series)
    cadence = source.keys.period or float(usual[~held_out][-1])
    lengths, notes = periods(series, usual, source) if kind == "new" else (np.zeros(len(end)), [])
    value, passed, skipped, said = apply_rules(series, observation, end - lengths)
    reported, begin, opening = np.where(np.isnan(value), np.nan, series.values), end, np.nan
    if kind == "new":
        begin = np.where(passed | held_out, end - lengths, merged_begins(end - lengths, passed))
    elif kind == "cumulative":
        # Each total is set against the last one believed. The forecast has no such gaps: see `extend`.
        base = merged_begins(np.arange(len(end)) - 1, passed)
        begin, value, opening = end[base], value - value[base], float(reported[0])
        trials = trials - trials[base] if observation.trials else trials
    fitted = ~held_out & ~np.isnan(value) & ~passed & ~skipped
    named = tuple(f"{observation.name}: {note}" for note in (*series.notes, *notes, *said))
    reports = Reports(begin, end, value, reported, trials, held_out, fitted, passed, cadence, opening, named)
    return reports.rows(np.arange(kind == "cumulative", len(end)))


def screen(reports: Reports, series: Series, observation: Observation, earliest: float) -> tuple[Reports, list[str]]:
    """Leave out of the fit what the model or the noise cannot produce, and say so.

    `earliest` is the earliest time from which the model can give a level or a count.
    """
    name, noise, notes = observation.name, observation.noise, list(reports.notes)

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
        if (kept := reports.fitted & unusable).any():
            raise InputError(
                f"{observation.source.origin}: {noise.family} noise cannot give the negative {what} on "
                f'{series.when(reports.end[kept])}. Remove the rule that keeps them, or set noise = "normal".'
            )
        fractional = reports.fitted & (np.abs(value - np.round(value)) > 1e-6)
        if 2 * fractional.sum() > reports.fitted.sum():
            raise InputError(
                f"{observation.source.origin}: most {what} are not whole, such as {value[fractional][0]:g} on "
                f"{series.when(reports.end[fractional][:1])}, and {noise.family} noise is for counts. For a rate or "
                'an average, it would give false certainty. Fit the counts themselves, or set noise = "lognormal".'
            )
        note(reports.end[fractional], f"{what} not whole, and rounded, as {noise.family} noise is for counts")
        reports = replace(reports, value=(value := np.where(fractional, np.round(value), value)))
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
        past = np.arange(len(reports.end)) <= last_fitted
        begin = np.where(past, reports.begin, np.roll(reports.end, 1))
        increments = np.diff(np.where(reports.passed, np.nan, reports.reported), prepend=reports.opening)
        reports = replace(reports, begin=begin, value=np.where(past, reports.value, increments))
    usual_trials = np.round(np.median(reports.trials[reports.fitted]))
    return replace(reports, trials=np.where(reports.trials >= 0, reports.trials, usual_trials))
