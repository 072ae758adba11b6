"""Simulate data sets from a study's prior predictive distribution, at the times of its real observations."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from calib.data.clean.observations import Observations
from calib.data.read.censoring import Bounds
from calib.dynamics.solve import Solver
from calib.errors import InputError
from calib.forecast.predictive import reported_so_far
from calib.forecast.simulate import simulate
from calib.model.baseline import BASELINE
from calib.model.system import Draws
from calib.posterior.prior_draws import draw_prior
from calib.study.observed import ObservedSeries
from calib.study.random_streams import Stream, generator, stream_seed
from calib.study.study import Study

SeriesDraws = Float[np.ndarray, "draw observation"]

_MAX_COUNT = 1e9
_BATCH_SIZE = 250
_MAX_DISCARDED_IN_A_ROW = 8 * _BATCH_SIZE


class Dataset(NamedTuple):
    """One simulated data set."""

    study: Study
    """The study, with simulated values in place of its fitted observations."""
    truth: Draws
    """The single draw from the prior that the data were simulated from."""
    attempts: int
    """How many data sets have been drawn so far, counting this one and those that were discarded."""


def simulate_datasets(study: Study) -> Iterator[Dataset]:
    """Yield usable data sets without end, or raise an `InputError` if the priors give hardly any.

    They come from the forecasting code, which shares neither its solver nor its error distributions with the
    likelihood. A data set is discarded only for its observations, never for its parameters, so the ranks stay uniform.
    """
    drawn = 0
    attempts_at_last_usable = 0
    while drawn - attempts_at_last_usable < _MAX_DISCARDED_IN_A_ROW:
        truths, batch = _simulate_batch(study, drawn)
        usable_by_series = [_usable(series, values) for series, values in zip(study.observed, batch, strict=True)]
        usable_rows = np.flatnonzero(np.all(usable_by_series, axis=0))
        for row in map(int, usable_rows):
            attempts_at_last_usable = drawn + row + 1
            yield Dataset(
                study=_with_values(study, [values[row] for values in batch]),
                truth={name: draws[row : row + 1] for name, draws in truths.items()},
                attempts=attempts_at_last_usable,
            )
        drawn += _BATCH_SIZE
    raise InputError(
        f"{study.run.files.run_name}: nearly every draw from the priors gives observations that are undefined or above "
        f"{_MAX_COUNT:,.0f}. Narrow the priors. calib check shows what they predict."
    )


def _simulate_batch(study: Study, drawn_before: int) -> tuple[Draws, list[SeriesDraws]]:
    """Return a batch of draws from the prior, and each series' simulated observations for them."""
    seed = study.run.settings.sampler.seed
    truths = draw_prior(study.system, _BATCH_SIZE, generator(seed, Stream.SBC_PARAMETERS, drawn_before))
    outcome = simulate(study, BASELINE, truths, Solver(), length=study.last_fitted + 1, keep_series=False)
    batch = []
    for index, series in enumerate(study.observed):
        series_seed = stream_seed(seed, Stream.SBC_DATA, drawn_before, index)
        batch.append(reported_so_far(_as_unobserved(series), outcome, _BATCH_SIZE, series_seed))
    return truths, batch


def _as_unobserved(series: ObservedSeries) -> ObservedSeries:
    """Keep only the fitted rows, and mark them as not fitted, so autocorrelated errors ignore their real values."""
    fitted = series.observations.fitted
    observations = replace(series.observations.rows(fitted), fitted=np.zeros(fitted.sum(), bool))
    return replace(series, observations=observations, first=series.first[fitted], last=series.last[fitted])


def _usable(series: ObservedSeries, values: SeriesDraws) -> Bool[np.ndarray, " draw"]:
    """Return which draws have only values that the series' likelihood can be evaluated at."""
    error_distribution = series.model.error_model
    usable = np.isfinite(values)
    if error_distribution.counts:
        usable &= values <= _MAX_COUNT
    elif error_distribution.log_scale:
        usable &= values + series.model.offset > 0
    return usable.all(axis=1)


def _with_values(study: Study, values_by_series: list[np.ndarray]) -> Study:
    """Return the study with other values for each series' fitted observations, censored as the real ones were."""
    observed = []
    censoring = {}
    for series, fitted_values in zip(study.observed, values_by_series, strict=True):
        values = series.observations.value.copy()
        values[series.observations.fitted] = fitted_values
        observations = replace(series.observations, value=values)
        if series.censoring_size.rows:
            observations = _censored_alike(observations)
            # With room for every row, all the data sets share one compiled program.
            censoring[series.model.name] = series.censoring_size._replace(rows=len(fitted_values))
        observed.append(replace(series, observations=observations))
    return replace(study, observed=tuple(observed), padding=replace(study.padding, censoring=censoring))


def _censored_alike(observations: Observations) -> Observations:
    """Censor each new value that falls within its row's real bounds, or within the commonest if the row had none."""
    was_censored = observations.fitted & observations.censored
    intervals = list(zip(observations.lower[was_censored], observations.upper[was_censored], strict=True))
    usual_lower, usual_upper = statistics.mode(intervals)
    lower = np.where(was_censored, observations.lower, usual_lower)
    upper = np.where(was_censored, observations.upper, usual_upper)

    is_hidden = observations.fitted & (observations.value >= lower) & (observations.value <= upper)
    bounds = Bounds(np.where(is_hidden, lower, np.nan), np.where(is_hidden, upper, np.nan))
    value = np.where(is_hidden, bounds.stand_ins(), observations.value)
    return replace(observations, value=value, lower=bounds.lower, upper=bounds.upper)
