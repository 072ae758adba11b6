"""Compare one solver's results with another's, at a batch of positions."""

import numpy as np
from jaxtyping import Bool, Float

from calib.posterior.posterior import Pointwise


def relative_errors(results: list[Pointwise], reference: list[Pointwise]) -> Float[np.ndarray, " draw"]:
    """Return each position's greatest error in an expected observation, relative to the greatest of its series."""
    by_series = []
    with np.errstate(all="ignore"):
        for series, reference_series in zip(results, reference, strict=True):
            greatest_error = np.abs(series.mean - reference_series.mean).max(axis=1)
            greatest_value = np.abs(reference_series.mean).max(axis=1)
            by_series.append(np.where(greatest_error == 0, 0.0, greatest_error / greatest_value))
    return np.max(by_series, axis=0)


def total_log_likelihood(results: list[Pointwise]) -> Float[np.ndarray, " draw"]:
    """Sum the log likelihood over all observations of all series."""
    with np.errstate(all="ignore"):
        return np.sum([series.log_likelihood.sum(axis=1) for series in results], axis=0)


def is_solved(results: list[Pointwise]) -> Bool[np.ndarray, " draw"]:
    """Return, for each position, whether every expected observation is finite."""
    return np.all([np.isfinite(series.mean).all(axis=1) for series in results], axis=0)
