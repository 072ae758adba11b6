"""Measure the proportion of a quantity's posterior variance that is due to the priors, and find which priors."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from calib.model.symbols import reachable
from calib.model.walks import step_name
from calib.posterior.prior_scores import Scores
from calib.study.study import Study

MIN_DRAWS = 400
"""With fewer draws, the checks of the priors would measure only Monte Carlo error."""

_WIDE_INTERVAL = 0.25
"""A quantity whose 95% interval is within this proportion of its median is precise enough, whatever determines it."""
_WIDE_TIME_INTERVAL = 1.0
"""The same limit for a time, in days. The origin of time is arbitrary, so a proportion would mean nothing."""
_CONSTANT_TOLERANCE = 1e-9
"""Draws whose range is within this proportion of their size differ only by rounding error."""
_MAX_PRIORS_PER_QUANTITY = 3
_MAX_PRIORS_NAMED = 4
_MIN_RELATIVE_CONTRIBUTION = 0.25
"""A prior is named only if it contributes at least this proportion of what the leading prior does."""


class PriorShare(NamedTuple):
    """How much one quantity depends on the priors."""

    share: float
    """0 if the data alone determine the quantity's variance, and 1 if the priors alone do."""
    priors: list[str]
    """The parameters whose priors contribute most to the share, the largest first."""


def nuisance_parameters(study: Study) -> set[str]:
    """Return the parameters that describe only scatter: errors, weekday effects, completeness and walks' steps."""
    symbols = study.system.symbols

    def dependencies(name: str) -> list[str]:
        return symbols[name].uses

    observation_roots: list[str] = []
    for model in study.observation_models:
        observation_roots += [name for _, name in model.error_model.parameters]
        observation_roots += [*model.reporting.weekday, *model.reporting.completeness]
    process_roots = [name for name, symbol in symbols.items() if symbol.role != "parameter"]

    only_in_observation = reachable(observation_roots, dependencies) - reachable(process_roots, dependencies)
    step_sizes = {step_name(walk.name) for walk in study.system.walks}
    return only_in_observation | step_sizes


def process_scores(study: Study, scores: Scores) -> Scores:
    """Return the scores without those of the nuisance parameters.

    Those set how tightly the data constrain a quantity, but no quantity trades off against them.
    """
    nuisance = nuisance_parameters(study)
    return {name: score for name, score in scores.items() if name not in nuisance}


def varies(draws: np.ndarray) -> bool:
    """Return whether the draws are all finite, and differ by more than rounding error."""
    return bool(np.isfinite(draws).all() and np.ptp(draws) > _CONSTANT_TOLERANCE * np.abs(draws).max())


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Rank-normalise the draws, so that neither a change of scale nor a long tail affects a check."""
    scores = special.ndtri(stats.rankdata(draws) / (draws.size + 1))
    return (scores - scores.mean()) / scores.std()


def prior_share(draws: np.ndarray, scores: Scores) -> PriorShare:
    """Return the proportion of a quantity's posterior variance that is due to the priors.

    That is the relative rate at which the variance falls as all priors are made more precise, in a normal
    approximation. The `scores` have the prior precision I. If S is their posterior covariance and g is the quantity's
    gradient, the rate is g'SSg / g'Sg, and Sg is the quantity's covariance with the scores.

    This detects trade-offs. If the data tie a quantity to a parameter that only its prior constrains, the share is
    near 1, however much narrower than its own prior the quantity is.
    """
    if not scores or not varies(draws):
        return PriorShare(0.0, [])
    covariances = np.array(list(scores.values())) @ normal_scores(draws) / draws.size
    contributions = covariances**2

    names = list(scores)
    largest = np.argsort(-contributions)[:_MAX_PRIORS_PER_QUANTITY]
    least_named = _MIN_RELATIVE_CONTRIBUTION * contributions.max()
    priors = [names[index] for index in largest if contributions[index] >= least_named]
    return PriorShare(min(float(contributions.sum()), 1.0), priors)


def is_uncertain(draws: np.ndarray, *, time: bool = False) -> bool:
    """Return whether a quantity's 95% interval is wide enough for its dependence on the priors to matter."""
    if not varies(draws):
        return False
    low, median, high = np.quantile(draws, (0.025, 0.5, 0.975))
    limit = _WIDE_TIME_INTERVAL if time else _WIDE_INTERVAL * abs(median)
    return bool(high - low > limit)


def leading_priors(shares: list[PriorShare]) -> list[str]:
    """Return the few priors that matter most to several quantities: each one's first, then each one's second, etc."""
    priors = []
    for rank in range(_MAX_PRIORS_PER_QUANTITY):
        for share in shares:
            if rank < len(share.priors) and share.priors[rank] not in priors:
                priors.append(share.priors[rank])
    return priors[:_MAX_PRIORS_NAMED]
