"""Define densities whose moments are known, and functions that sample them."""

import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from jax.scipy.special import logsumexp

from calib.config.schema import Sampler
from calib.progress import Progress
from calib.sampling.budget import UNLIMITED
from calib.sampling.diagnostics import convergence, worst
from calib.sampling.mode_search import search_modes
from calib.sampling.sampler import sample
from calib.sampling.target import Density, Target


def family(_, x, data):
    """Return the potential of a mixture of two correlated normals, bent into a banana and truncated at a wall.

    The shape is set by `data`, so one compiled program serves every test.
    """
    bent = jnp.array([x[0], x[1] - data["bend"] * x[0] ** 2])
    squares = (((bent - data["centres"]) @ data["whiten"]) ** 2).sum(axis=1)
    return jnp.where(x[0] > data["wall"], -logsumexp(data["log_weights"] - squares / 2), jnp.nan)


def target(bend=0.0, whiten=((1, 0), (0, 1)), apart=0.0, weight=0.5, wall=-np.inf):
    """Return one member of the family. By default it is a standard normal in two dimensions."""
    data = {
        "bend": bend,
        "whiten": whiten,
        "centres": [[0, 0], [apart, 0]],
        "log_weights": np.log([1 - weight, weight]),
        "wall": wall,
    }
    return Target(Density(family, None), {key: np.array(value, float) for key, value in data.items()}, 2)


def neals_funnel(_, x, data):
    """Return the potential of a log variance x[0] with a standard deviation of 3, and of normals with that variance."""
    return x[0] ** 2 / 18 + (x[1:] ** 2).sum() * jnp.exp(-x[0]) / 2 + (len(x) - 1) * x[0] / 2


def funnel(size):
    return Target(Density(neals_funnel, None), np.zeros(1), size)


def unlike_modes(_, x, data):
    """Return the potential of a mixture of bananas, each with its own centre, width and bend."""
    z = (x - data["centres"]) / data["widths"][:, None]
    z = z.at[:, 1].add(-data["bends"] * z[:, 0] ** 2)
    return -logsumexp(data["log_weights"] - len(x) * jnp.log(data["widths"]) - (z**2).sum(axis=1) / 2)


def mixture(weights, size=5):
    """Return three modes of these weights, at 0, 15 and -15 in x[0]: a normal, a narrow one, and a wide banana."""
    centres = np.zeros((3, size))
    centres[:, 0] = [0, 15, -15]
    data = {"centres": centres, "widths": [1, 0.3, 1.5], "bends": [0, 0, 1], "log_weights": np.log(weights)}
    return Target(Density(unlike_modes, None), {key: np.array(value, float) for key, value in data.items()}, size)


class Monitor:
    """Judges the draws by their coordinates."""

    def worst_convergence(self, positions):
        return worst({str(i): convergence(positions[..., i], must_move=True) for i in range(positions.shape[-1])})


def modes_of(density, rng):
    candidates = rng.normal(5, 10, (1000, density.size))
    return search_modes(density, candidates, density.size, starts=12, rng=rng, budget=UNLIMITED)


def draw(density, seed=1, progress=None, **settings):
    rng = np.random.default_rng(seed)
    return sample(density, modes_of(density, rng), Sampler(**settings), rng, Monitor(), progress or Progress())


def assert_mean(values, expected):
    """Assert that the mean of some draws is within four Monte Carlo standard errors of `expected`."""
    assert abs(values.mean() - expected) < 4 * array_stats.mcse(values)
