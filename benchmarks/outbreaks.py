"""Simulate outbreaks whose reproduction number is known. Nothing here uses the package, so they can test it."""

from typing import NamedTuple

import numpy as np
from scipy import stats

DAYS = 90
_LEAD_IN = 40
"""Days that are simulated before the first that is observed."""
_LONGEST_DELAY = 60
_SHAPES = ("step", "ramp", "wave", "walk")


class Gamma(NamedTuple):
    mean: float
    sd: float

    def by_day(self, rng: np.random.Generator) -> np.ndarray:
        """Return the share of delays that end on each day, for events at any time of their own day."""
        delays = stats.gamma.rvs((self.mean / self.sd) ** 2, scale=self.sd**2 / self.mean, size=10**6, random_state=rng)
        days = np.minimum(delays + rng.random(len(delays)), _LONGEST_DELAY).astype(int)
        return np.bincount(days, minlength=_LONGEST_DELAY + 1) / len(days)


class Outbreak(NamedTuple):
    shape: str
    generation_time: Gamma
    incubation: Gamma
    reproduction: np.ndarray
    """On each observed day."""
    cases: np.ndarray


def simulate(seed: int) -> Outbreak:
    """Return 90 days of cases, with Poisson infections, weekday effects and negative binomial noise."""
    rng = np.random.default_rng(seed)
    mean = rng.uniform(3.5, 9)
    generation_time = Gamma(mean, mean * rng.uniform(0.35, 0.6))
    mean = rng.uniform(2, 7)
    incubation = Gamma(mean, mean * rng.uniform(0.35, 0.6))
    shape = _SHAPES[seed % len(_SHAPES)]
    reproduction = _reproduction_numbers(shape, rng)

    weights = np.append(0, Gamma(generation_time.mean - 1, generation_time.sd).by_day(rng))
    earlier = _infections(np.ones(len(weights)), np.full(_LEAD_IN, reproduction[0]), weights, None)
    expected = _infections(earlier, reproduction, weights, None)
    # The outbreak is scaled so that its quietest day has 10 to 200 infections.
    scale = 10 ** rng.uniform(1, 2.3) / expected[-DAYS:].min()
    infections = _infections(scale * earlier, reproduction, weights, rng)

    onsets = np.convolve(infections, incubation.by_day(rng))[: len(infections)][-DAYS:]
    weekday = np.exp(rng.normal(0, 0.1, 7) + np.array([0, 0, 0, 0, 0, -1, -1]) * rng.uniform(0.1, 0.7))
    means = onsets * np.resize(weekday / weekday.mean(), DAYS)
    dispersion = 10 ** rng.uniform(1, 2)
    cases = rng.negative_binomial(dispersion, dispersion / (dispersion + means))
    return Outbreak(shape, generation_time, incubation, reproduction, cases)


def _reproduction_numbers(shape: str, rng: np.random.Generator) -> np.ndarray:
    days = np.arange(DAYS)
    high, low = rng.uniform(1.2, 1.8), rng.uniform(0.65, 0.9)
    change = rng.uniform(25, 55)
    if shape == "step":
        return np.where(days < change, high, low)
    if shape == "ramp":
        return np.interp(days, [change - 15, change + 15], [low, high])
    if shape == "wave":
        return 1.05 + (high - low) / 2 * np.sin(2 * np.pi * (days + change) / rng.uniform(40, 90))
    return 1.1 * np.exp(np.cumsum(rng.normal(0, 0.025, DAYS)))


def _infections(
    earlier: np.ndarray, reproduction: np.ndarray, weights: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Continue the `earlier` infections by the renewal equation. With no `rng`, take its expected values."""
    infections = list(earlier)
    for number in reproduction:
        mean = number * np.dot(infections[: -len(weights) : -1], weights[1:])
        infections.append(rng.poisson(mean) if rng else mean)
    return np.array(infections, float)
