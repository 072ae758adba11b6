"""Test the learned maps: their inverses and Jacobians, their training, and NUTS behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from calib.sampling import dual_averaging
from calib.sampling.chains import ChainRunner
from calib.sampling.kernel import Chain, Tuning
from calib.sampling.latent import NO_TEMPERING, Jumps, Tempering, from_latent, latent_kernel
from calib.sampling.training import Carried, Examples, train, undo_layer
from calib.sampling.transport import affine_map, to_latent, to_position
from tests.sampling.densities import assert_mean, draw, target


def random_map(centre, seed, strength=0.1):
    """Return a map that has nothing to do with any density."""
    rng = np.random.default_rng(seed)
    size = len(centre)
    plain = affine_map(np.array(centre, float), np.eye(size) + 0.2 * rng.standard_normal((size, size)), rng)
    weights = jax.tree.map(lambda array: array + strength * rng.standard_normal(array.shape), plain.layers.weights)
    return plain._replace(layers=plain.layers._replace(weights=weights))


def run(density, maps, draws, tempering=NO_TEMPERING, jumps=None):
    chains = Chain(np.zeros((4, 3)), np.arange(4, dtype=np.uint64), dual_averaging.start(0.5, 4))
    tuning = Tuning(np.float64(1), np.float64(0.8), np.bool_(False), np.int64(10))
    with ChainRunner(latent_kernel(density, maps, tempering, jumps), chains, tuning) as runner:
        _, transitions = runner.advance(chains, tuning, draws_before=0, count=draws)
    return from_latent(transitions, maps, tempering)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_map_has_its_inverse_and_its_jacobian(size):
    transport = random_map(np.arange(size), seed=size)
    latent = np.random.default_rng(0).standard_normal((7, size))
    position, log_jacobian = to_position(transport, latent, np)
    back = to_latent(transport, position, np)
    assert back.point == pytest.approx(latent)
    assert back.log_jacobian == pytest.approx(log_jacobian)

    moved, _ = to_position(transport, latent[0] + 1e-6 * np.eye(size), np)
    assert np.linalg.slogdet((moved - position[0]) / 1e-6).logabsdet == pytest.approx(log_jacobian[0], abs=1e-4)


def test_training_carries_gradients_as_automatic_differentiation_does():
    size = 3
    transport = random_map(np.zeros(size), seed=1)
    transport = transport._replace(scale=np.ones(size), mixing=np.eye(size), log_determinant=0.0)
    latent = np.array([0.3, -1.2, 0.7])

    def latent_potential(point):
        position, log_jacobian = to_position(transport, point, jnp)
        return jnp.sin(position).sum() - log_jacobian

    with jax.enable_x64(True):
        expected = jax.jit(jax.grad(latent_potential))(latent)
        position, log_jacobian = to_position(transport, latent, np)
        start = Carried(position[:, None], np.cos(position)[:, None], np.zeros((size, 1)))
        carried, _ = jax.lax.scan(lambda *both: (undo_layer(*both), None), start, transport.layers, reverse=True)
    assert np.ravel(carried.point) == pytest.approx(latent)
    assert np.ravel(carried.gradient) == pytest.approx(np.asarray(expected))
    assert np.sum(np.asarray(carried.log_jacobian)) == pytest.approx(log_jacobian)


def test_training_straightens_a_banana():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000))
    positions = np.column_stack([x, x**2 + 0.2 * noise])
    gradients = np.column_stack([x - 2 * x * noise / 0.2, noise / 0.2])
    transport = affine_map(positions.mean(axis=0), np.diag(positions.std(axis=0)), rng)
    for _ in range(2):
        transport = train(transport, Examples(positions, gradients, np.ones(2000)), rng)

    # Behind an exact map, the ratio of the true density to the map's is the same everywhere.
    latent, log_jacobian = to_latent(transport, positions, np)
    assert np.std((latent**2).sum(axis=1) / 2 + log_jacobian - (x**2 + noise**2) / 2) < 0.3


def test_training_on_broken_gradients_leaves_the_map_usable():
    rng = np.random.default_rng(0)
    positions = rng.standard_normal((100, 2))
    transport = train(random_map([0, 0], seed=0), Examples(positions, 1e300 * positions, np.ones(100)), rng)
    assert np.isfinite(to_position(transport, positions, np).point).all()


def test_poor_overlapping_maps_and_wrong_weights_keep_the_posterior():
    density = target(apart=6, weight=0.2)
    maps = [random_map(centre, seed, strength=0.03) for seed, centre in enumerate(([0, 0], [5, 1], [1, 0]))]
    drawn = run(density, maps, 10_000, jumps=Jumps(weights=np.array([0.2, 0.7, 0.1]), step_sizes=np.full(3, 0.5)))
    x, y = np.moveaxis(drawn.position, -1, 0)
    above = 0.2 + 0.6 * stats.norm.sf(3)
    for values, expected in (((x > 3).astype(float), above), (x, 1.2), (x**2, 1 + 0.2 * 36), (y**2, 1)):
        assert_mean(values, expected)


@pytest.mark.parametrize("centres", [[[0, 0]], [[0, 0], [2, 1]]])
@pytest.mark.parametrize("tempering", [NO_TEMPERING, Tempering(np.float64(0.4), np.float64(3))])
def test_the_recorded_potential_is_the_targets(centres, tempering):
    density = target(bend=0.5)
    drawn = run(density, [random_map(centre, seed=1) for centre in centres], 20, tempering)
    assert drawn.potential[0] == pytest.approx([density.potential(position) for position in drawn.position[0]])


@pytest.mark.slow
@pytest.mark.parametrize("apart", [0, 15])
def test_maps_and_jumps_work_in_lockstep(apart):
    drawn = draw(target(bend=0.05, apart=apart, weight=0.3), vectorised=True, reparameterise="always")
    assert drawn.is_reparameterised
    assert_mean(drawn.transitions.position[..., 0], 0.3 * apart)
