"""Relate counts that are still being reported to the final counts that the model describes.

A count so far has the final count's mean times its completeness. With a negative binomial, each final count has a
gamma-distributed intensity, of which the count so far says something. What is still to come is Poisson, given that.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from calib.expressions.evaluate import Values
from calib.model.observation_model import ErrorModel
from calib.observation.aggregation import PeriodMeans
from calib.observation.replicate import ByObservation
from calib.study.completeness import Completeness

_POISSON_DISPERSION = 1e9
_LARGEST_POISSON_MEAN = 1e15


def share_reported(completeness: Completeness, unknowns: Sequence[str], values: Values, xp: ModuleType) -> Any:
    """Return the expected share of each count that is reported so far. In NumPy, there is a row for each draw."""
    by_component = [values[name] if xp is not np else np.reshape(values[name], (-1, 1)) for name in unknowns]
    deviation = sum(value * completeness.loadings[:, index] for index, value in enumerate(by_component))
    return xp.exp(completeness.log_share + deviation)


def as_so_far(final: PeriodMeans, completeness: Completeness, share: Any, dispersion: Any) -> PeriodMeans:
    """Return what to expect of counts so far. Their own completeness varies too, which lowers their dispersion."""
    days = final.effective_days
    return PeriodMeans(final.mean * share, days / (1 + dispersion * days * completeness.own_variance))


def dispersion_of(errors: ErrorModel, values: Values, default: float) -> Any:
    name = dict(errors.parameters).get("dispersion")
    return default if name is None else values[name]


def final_counts(
    errors: ErrorModel,
    so_far: np.ndarray,
    final: PeriodMeans,
    completeness: Completeness,
    share: ByObservation,
    values: Values,
    rng: np.random.Generator,
) -> ByObservation:
    """Draw what each count will come to, given what it is `so_far`."""
    own_variance = completeness.own_variance
    dispersion = np.reshape(dispersion_of(errors, values, _POISSON_DISPERSION), (-1, 1)) * final.effective_days
    shape = 1 / (1 / dispersion + own_variance)
    surprise = rng.gamma(shape + so_far) / (shape + final.mean * share)

    # A count is above or below its expectation partly through its intensity, and partly through its own completeness.
    own_part = own_variance * shape
    log_own_factor = rng.normal(
        own_part * np.log(surprise.clip(1e-300)), np.sqrt(own_variance * (1 - own_part).clip(0))
    )
    intensity = final.mean * surprise * np.exp(-log_own_factor)
    net = intensity * (1 - share * np.exp(log_own_factor))

    withdrawn = np.maximum(so_far * completeness.withdrawn, -net * (completeness.withdrawn > 0))
    added = np.nan_to_num(net + withdrawn).clip(0, _LARGEST_POISSON_MEAN)
    kept = rng.binomial(so_far.astype(np.int64), 1 - (withdrawn / np.maximum(so_far, 1)).clip(0, 1))
    return (kept + rng.poisson(added)).astype(float)
