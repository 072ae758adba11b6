"""Test the optimiser on potentials whose minimum is known."""

import numpy as np
import pytest
from scipy import optimize, stats

from calib.sampling.budget import UNLIMITED, Budget
from calib.sampling.optimiser import optimise, optimise_roughly, optimise_thoroughly


class Potential:
    """Stands for a `Target`, with nothing to compile."""

    def __init__(self, value_and_gradient, size):
        self.value_and_gradient = value_and_gradient
        self.size = size

    def __call__(self, position):
        return self.value_and_gradient(position)

    def potential(self, position):
        return self(position)[0]


def valley(size, condition):
    """Return a quadratic with its minimum of 0 at the origin, and curvatures that are spread over many orders."""
    axes = stats.ortho_group.rvs(size, random_state=1)
    hessian = axes * np.geomspace(1, condition, size) @ axes.T
    return Potential(lambda x: (x @ hessian @ x / 2, hessian @ x), size)


def never(position, potential):
    return False


def test_bfgs_reaches_the_end_of_a_valley_in_which_limited_memory_crawls():
    sloppy, start = valley(50, 1e9), np.ones(50)
    assert optimise(sloppy, start, np.ones(50), UNLIMITED).potential > 1
    assert optimise_thoroughly(sloppy, start, np.ones(50), UNLIMITED, never).potential < 1e-4


@pytest.mark.parametrize("size", [5, 200])
def test_an_easy_potential_needs_few_gradients(size):
    optimum = optimise_thoroughly(valley(size, 10), np.ones(size), np.ones(size), UNLIMITED, never)
    assert optimum.potential < 1e-4
    assert optimum.evaluations < 50


def test_it_backs_away_from_points_with_no_density():
    def walled(x):
        return (optimize.rosen(x), optimize.rosen_der(x)) if abs(x).max() < 1.5 else (np.inf, x * np.nan)

    optimum = optimise_thoroughly(Potential(walled, 40), np.full(40, -1.0), np.ones(40), UNLIMITED, never)
    assert optimum.evaluations > 150
    assert optimum.position == pytest.approx(1, abs=1e-3)


def test_it_stops_on_arrival_or_when_time_is_up():
    sloppy, start = valley(50, 1e9), np.ones(50)
    arrived = optimise_thoroughly(sloppy, start, np.ones(50), UNLIMITED, lambda _, potential: potential < 1e7)
    assert 1e5 < arrived.potential < 1e7
    assert optimise_thoroughly(sloppy, start, np.ones(50), Budget(0, 0), never).evaluations == 0


def test_an_unknown_with_a_scale_of_0_is_held():
    optimum = optimise_roughly(valley(3, 10), np.ones(3), np.array([0.0, 1, 1]), UNLIMITED)
    assert optimum.position[0] == 1
    assert optimum.potential < valley(3, 10).potential(np.ones(3))
