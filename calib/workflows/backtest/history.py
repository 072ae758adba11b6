"""Read the whole past of each scored series, and aggregate it into the spans that a backtest scores.

A *span* is the period that one forecast covers: a week, or the interval between two observations.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from calib.data.clean.observations import Observations, make_observations
from calib.data.clean.padding import without_padding
from calib.data.clean.weeks import WEEK, as_observed, by_span, span_ends, week_end
from calib.data.read.series import Series, read_series
from calib.errors import InputError
from calib.model.observation_model import ObservationModel
from calib.model.run import Run
from calib.study.as_of import source_as_of
from calib.study.completeness import last_settled_time

_A_SUNDAY = 0.0
"""On the data's axis, where a date is its ordinal number."""


class SpanGrid(NamedTuple):
    """Consecutive spans of equal length."""

    any_end: float
    """The end of one span, from which all the others follow."""
    length: float


class History(NamedTuple):
    """One series on the data's axis, with all of its past. A model may fit only a part of it."""

    model: ObservationModel
    observations: Observations
    series: Series
    """As it was read."""
    settled_until: float = math.inf
    """Later counts are still being reported, so they are not known as outcomes."""

    @property
    def unit(self) -> str:
        """The unit of the file's times. It is "numbers" if they are not dates."""
        return self.series.unit

    @property
    def last_time(self) -> float:
        """The time of the last accepted observation."""
        return self.observations.end[self.observations.last_accepted]

    def span_grid(self, run: Run, step: str) -> SpanGrid:
        """Return the spans that are scored: weeks, or else the intervals between observations."""
        if step == "week":
            return SpanGrid(week_end(self.observations, _A_SUNDAY, run.settings.forecast.week_ends), WEEK)
        return SpanGrid(float(self.last_time), self.observations.interval)

    def complete_span_ends(self, any_end: float, length: float) -> Float[np.ndarray, " span"]:
        """Return the ends of the spans that are over by the last accepted observation, and whose counts are settled."""
        last_time = min(self.last_time, self.settled_until)
        return span_ends(any_end, length, self.observations.begin[0] - length / 2, last_time)

    def values(self, ends: np.ndarray, length: float) -> Float[np.ndarray, " span"]:
        """Return each span's observed incidence, or the prevalence at its end. It is NaN where that is unknown."""
        observations = self._observations_ending_on(ends[-1]) if len(ends) else self.observations
        is_past = np.arange(len(observations.end)) <= observations.last_accepted
        is_past &= observations.end <= self.settled_until
        observed = np.where(is_past, as_observed(observations, self.model.kind), np.nan)
        return by_span(observations, self.model.kind, observed[None], ends, length)[0]

    def _observations_ending_on(self, any_end: float) -> Observations:
        """Return the observations. A rolling sum has periods that end on every day, so choose those that fit."""
        keys = self.model.source.keys
        days_late = (self.last_time - any_end) % self.observations.interval
        if not (keys.rolling or keys.rolling_mean) or not days_late:
            return self.observations
        times = self.series.times
        last_known = times[~np.isnan(self.series.values) & ~self.series.held_out][-1]
        return make_observations(self.series.rows(times <= last_known - days_late), self.model)


def read_histories(run: Run, date: float, vintages: Mapping[Path, Path], hashes: dict[str, str]) -> dict[str, History]:
    """Read each series that can be scored, as it stood on `date`. Add the files that were read to `hashes`."""
    scored_models = [model for model in run.observation_models if not model.trials]
    if not scored_models:
        raise InputError(
            f"{run.files.run_name}: there is nothing to backtest. Add an [observe] table of incidence or prevalence. "
            "Positive tests cannot be forecast, because the number tested is not known in advance."
        )

    histories = {}
    for model in scored_models:
        series = without_padding(read_series(source_as_of(model.source, run, date, vintages)), model)
        observations = make_observations(series, model)
        hashes |= series.hashes
        can_be_fitted = ~observations.held_out & ~observations.merged
        if not can_be_fitted.any():
            raise InputError(f"{model.source.origin}: no observation is left to fit. There are too few by this date.")
        is_outcome = date == math.inf and model.reporting.completeness
        settled_until = last_settled_time(series) if is_outcome else math.inf
        histories[model.name] = History(model, observations, series, settled_until)
    return histories
