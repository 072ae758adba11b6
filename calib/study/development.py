"""Model how counts grow from one release to the next, and predict how much more they will grow.

Of a date's count as it stands at some age, a share was added since the release before. That share is binomial whatever
comes later, so it is free of right truncation and of the epidemic's course (Brookmeyer and Damiano 1989). It is
`1 - exp(-rate)`, where the rate is the log of the actuaries' development factor.

The log rate is a sum of smooth and random effects. Their posterior is approximated as a normal distribution, and their
sizes are estimated with it by the method of Fellner and Schall (Wood and Fasiolo 2017).

Time is counted in reporting intervals, backwards from the latest release. So a row's `age` now is also its index, and a
release's `lag` is how long ago it came out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, optimize, sparse

Indices = Int[np.ndarray, " cell"]

_ITERATIONS = 30
_TOLERANCE = 0.01
_MAX_MOVE = 1.5
"""No iteration changes a log rate by more than this."""
_PRIOR_WEIGHT = 3
"""The usual size of a random effect counts for as much as this many of its observed values."""
_MAX_LOG_RATE = 2.5

_LATE_DAYS = 60
"""Reports this late come from audits and clean-ups, which the last few weeks say little about. So their rate is taken
to be uncertain by as much as its own size, and that of earlier ones by less."""

_AGE_KNOTS = 9
_OWN_EFFECT_DAYS = 21
_AGE_BANDS_DAYS = (1, 2, 4, 7)
"""The last age of each band but the oldest. Each band has weekday effects of its own."""
_DRIFT_AGES_DAYS = (1, 7, 49)
"""The drift differs at these ages, and is interpolated between them."""
_DRIFT_SPACING_DAYS = 7
_DRIFT_MEMORY_DAYS = 21


class Steps(NamedTuple):
    """Changes to the counts. Each is of one row, from one release to the next."""

    row: Int[np.ndarray, " step"]
    first_age: Int[np.ndarray, " step"]
    last_age: Int[np.ndarray, " step"]
    """A step covers several ages if there was no release between them."""
    before: Float[np.ndarray, " step"]
    after: Float[np.ndarray, " step"]

    def cells(self) -> tuple[Indices, Indices]:
        """Return the step and the age of each cell that the steps cover."""
        lengths = self.last_age - self.first_age + 1
        step = np.repeat(np.arange(len(lengths)), lengths)
        return step, self.first_age[step] + np.arange(len(step)) - np.repeat(np.cumsum(lengths) - lengths, lengths)


class Calendar(NamedTuple):
    rows: int
    max_age: int
    interval_days: float
    """The length of a reporting interval. Where time is a number, it is 1."""
    has_weekdays: bool

    def in_intervals(self, days: float) -> float:
        return max(days / self.interval_days, 1)


class Outlook(NamedTuple):
    """The sum of each row's rates over all the ages that it has yet to reach."""

    draws: Float[np.ndarray, "draw row"]
    own_variance: Float[np.ndarray, " row"]
    """A further variance of that sum, which no two rows share."""
    withdrawn: Float[np.ndarray, " row"]
    """The share of each row's count that corrections will remove. `draws` are net of it."""


class _Corrections(NamedTuple):
    """How counts are revised downwards."""

    rate: Float[np.ndarray, " age"]
    relative_error: float
    """Of that estimate."""
    typical_size: float


@dataclass
class _Effect:
    """One term of the log rate."""

    design: Callable[[Indices, Indices], sparse.csr_array]
    """Gives each cell's weights on the coefficients, from the cells' rows and ages."""
    precision: Float[np.ndarray, "coefficient coefficient"]
    """Of the coefficients' prior, at a size of 1."""
    usual_size: float
    is_estimated: bool = True


def predict(steps: Steps, calendar: Calendar, draws: int, rng: np.random.Generator) -> Outlook:
    """Fit the rates to the steps so far, and draw those that are still to come."""
    effects = _effects(calendar)
    corrections = _corrections(steps, calendar)
    mean, root, noise = _fit(steps, corrections, effects, calendar)

    row, age = np.nonzero(np.arange(calendar.rows)[:, None] < np.arange(calendar.max_age + 1))
    design = _design(effects, row, age)
    by_row = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), (calendar.rows, len(row)))
    coefficients = mean[:, None] + linalg.solve_triangular(root, rng.standard_normal((len(mean), draws)))
    rates = _rates(design @ coefficients + _usual_log_rate(age)[:, None])
    lateness = np.minimum(age * calendar.interval_days / _LATE_DAYS, 1) ** 2
    late = np.outer(rng.standard_normal(draws), by_row @ (lateness * np.median(rates, axis=1)))
    withdrawn = by_row @ corrections.rate[age]
    withdrawn_draws = withdrawn * (1 + corrections.relative_error * rng.standard_normal((draws, 1)))
    own_variance = noise * (by_row @ np.median(rates, axis=1) ** 2)
    return Outlook(draws=(by_row @ rates).T + late - withdrawn_draws, own_variance=own_variance, withdrawn=withdrawn)


def _corrections(steps: Steps, calendar: Calendar) -> _Corrections:
    """Average the falls at similar ages. They are too rare and too bunched to support a model of their own."""
    fall = np.maximum(steps.before - steps.after, 0)
    if not fall.any():
        return _Corrections(np.zeros(calendar.max_age + 1), 0.0, 0.0)
    step, age = steps.cells()
    band = np.log2(np.arange(calendar.max_age + 1).clip(1)).astype(int)
    fallen = np.bincount(band[age], (fall / np.bincount(step))[step], band[-1] + 1)
    at_risk = np.bincount(band[age], steps.before[step], band[-1] + 1)
    rate = np.where(np.arange(len(band)) <= age.max(), (fallen / np.maximum(at_risk, 1))[band], 0)
    return _Corrections(rate, np.linalg.norm(fall) / fall.sum(), fall @ fall / fall.sum())


def _fit(
    steps: Steps, corrections: _Corrections, effects: list[_Effect], calendar: Calendar
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the coefficients' mode, the upper Cholesky factor of their precision, and the variance of a log rate."""
    step, age = steps.cells()
    design = _design(effects, steps.row[step], age)
    by_step = sparse.csr_array((np.ones(len(step)), (step, np.arange(len(step)))))
    usual = _usual_log_rate(age)
    # What was added is the net change, together with what corrections usually take away.
    withdrawn = -steps.before * np.expm1(-(by_step @ corrections.rate[age]))
    added = steps.after - steps.before + withdrawn
    out_of = np.maximum(steps.after, steps.before - withdrawn)

    ends = np.cumsum([len(effect.precision) for effect in effects])
    blocks = [slice(end - len(effect.precision), end) for effect, end in zip(effects, ends, strict=True)]
    sizes = np.array([effect.usual_size for effect in effects])
    coefficients = np.zeros(ends[-1])
    noise = 0.1
    for _ in range(_ITERATIONS):
        rates = _rates(design @ coefficients + usual)
        rate = by_step @ rates
        share = -np.expm1(-rate)
        slope = out_of * np.exp(-rate)
        binomial_variance = slope * share + withdrawn * corrections.typical_size + 1e-12
        weights = 1 / (binomial_variance + noise * (slope * rate) ** 2)
        residuals = added - out_of * share
        jacobian = sparse.diags_array(slope) @ by_step @ sparse.diags_array(rates) @ design

        prior = linalg.block_diag(*(effect.precision / size**2 for effect, size in zip(effects, sizes, strict=True)))
        root = linalg.cholesky((jacobian.T @ sparse.diags_array(weights) @ jacobian).toarray() + prior)
        covariance = linalg.cho_solve((root, False), np.eye(len(root)))
        move = covariance @ (jacobian.T @ (weights * residuals) - prior @ coefficients)
        largest_move = np.abs(design @ move).max()
        coefficients += move / max(largest_move / _MAX_MOVE, 1)
        if largest_move > _MAX_MOVE:
            continue

        learned = 1 - (covariance * prior).sum(axis=1)  # How far the data determine each coefficient.
        previous_sizes = sizes
        sizes = np.array(
            [_size(effect, coefficients[block], learned[block]) for effect, block in zip(effects, blocks, strict=True)]
        )
        unspent = max(1 - learned.sum() / len(residuals), 0.3)
        noise = _noise(residuals**2 / unspent, binomial_variance, (slope * rate) ** 2)
        if largest_move < _TOLERANCE and np.allclose(sizes, previous_sizes, rtol=2 * _TOLERANCE):
            break
    return coefficients, root, noise


def _rates(log_rates: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_rates, _MAX_LOG_RATE))


def _size(effect: _Effect, coefficients: np.ndarray, learned: np.ndarray) -> float:
    if not effect.is_estimated:
        return effect.usual_size
    squares = coefficients @ effect.precision @ coefficients + _PRIOR_WEIGHT * effect.usual_size**2
    return float(np.sqrt(squares / (learned.sum() + _PRIOR_WEIGHT)))


def _noise(squared_residuals: np.ndarray, binomial_variance: np.ndarray, per_noise: np.ndarray) -> float:
    """Estimate the variance of a single log rate, from what the residuals have beyond binomial noise."""

    def excess(noise: float) -> float:
        variance = binomial_variance + noise * per_noise
        return float((per_noise * (squared_residuals - variance) / variance**2).sum())

    most = 4.0
    if excess(0.0) <= 0 or excess(most) >= 0:
        return 0.0 if excess(0.0) <= 0 else most
    return float(optimize.brentq(excess, 0, most, xtol=1e-4))


def _usual_log_rate(age: Indices) -> np.ndarray:
    """Return the prior mean: half of a count is late, and the rate falls as the square of the age."""
    return np.log(0.5) - 2 * np.log(age)


def _design(effects: list[_Effect], row: Indices, age: Indices) -> sparse.csr_array:
    return sparse.hstack([effect.design(row, age) for effect in effects], format="csr")


def _effects(calendar: Calendar) -> list[_Effect]:
    """Return the terms of the log rate: a curve in the age, and effects of the count's date and the release's."""
    oldest = np.log(calendar.max_age + 1)
    knots = np.linspace(0, oldest, _AGE_KNOTS)
    own_ages = int(min(calendar.in_intervals(_OWN_EFFECT_DAYS), calendar.max_age))
    lags = calendar.rows + calendar.max_age

    def trend(_: Indices, age: Indices) -> sparse.csr_array:
        return sparse.csr_array(np.column_stack([np.full(len(age), 3.0), np.log(age)]))

    def bends(_: Indices, age: Indices) -> sparse.csr_array:
        return sparse.csr_array(np.maximum(np.log(age)[:, None] - knots[1:-1], 0))

    def lag_of_release(row: Indices, age: Indices) -> Indices:
        """Count from the last release that is predicted, so that none is negative."""
        return row - age + calendar.max_age

    effects = [
        _Effect(trend, np.eye(2), 1.0, is_estimated=False),
        _Effect(bends, np.eye(_AGE_KNOTS - 2), 0.6),
        _Effect(lambda _, age: _indicators(age - 1, own_ages), np.eye(own_ages), 0.15),
        _Effect(lambda row, age: _indicators(lag_of_release(row, age), lags), np.eye(lags), 0.1),
        _drift(calendar, lambda row, age: row),
        _drift(calendar, lag_of_release),
    ]
    if calendar.has_weekdays:
        bands = len(_AGE_BANDS_DAYS) + 1

        def by_band(row: Indices, age: Indices) -> sparse.csr_array:
            return _indicators(7 * np.searchsorted(_AGE_BANDS_DAYS, age) + (row - age) % 7, 7 * bands)

        effects.append(_Effect(lambda row, age: _indicators((row - age) % 7, 7), np.eye(7), 0.4))
        effects.append(_Effect(lambda row, _: _indicators(row % 7, 7), np.eye(7), 0.1))
        effects.append(_Effect(by_band, np.eye(7 * bands), 0.1))
    return effects


def _drift(calendar: Calendar, when: Callable[[Indices, Indices], Indices]) -> _Effect:
    """Return a slow autoregressive change with the time that `when` gives each cell. It differs between ages."""
    spacing = calendar.in_intervals(_DRIFT_SPACING_DAYS)
    times = int((calendar.rows + calendar.max_age) / spacing) + 2
    log_ages = np.unique(np.log([calendar.in_intervals(days) for days in _DRIFT_AGES_DAYS]))

    def design(row: Indices, age: Indices) -> sparse.csr_array:
        by_time = _interpolating(when(row, age) / spacing, times)
        by_age = _interpolating(np.interp(np.log(age), log_ages, np.arange(len(log_ages))), len(log_ages)).toarray()
        return sparse.hstack([sparse.diags_array(weights) @ by_time for weights in by_age.T], format="csr")

    correlation = linalg.toeplitz(np.exp(-np.arange(times) * spacing / calendar.in_intervals(_DRIFT_MEMORY_DAYS)))
    return _Effect(design, np.kron(np.eye(len(log_ages)), linalg.inv(correlation)), 0.2)


def _indicators(index: Indices, size: int) -> sparse.csr_array:
    """Return a matrix with a 1 in each row at its `index`, unless that is beyond the last column."""
    cells = np.flatnonzero(index < size)
    return sparse.csr_array((np.ones(len(cells)), (cells, index[cells])), (len(index), size))


def _interpolating(position: np.ndarray, size: int) -> sparse.csr_array:
    """Return the matrix that interpolates linearly between `size` values, at each `position` among them."""
    below = position.astype(int)
    share_above = sparse.diags_array(position - below)
    at_below = _indicators(below, size)
    return sparse.csr_array(at_below + share_above @ (_indicators(below + 1, size) - at_below))
