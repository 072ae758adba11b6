"""Train a transport map on draws and their gradients, so that the posterior is near a standard normal behind it.

The loss is the log of the Fisher divergence between the two, which compares their gradients (Seyboldt, Carlson and
Carpenter 2026). A gradient shows where a thin ridge runs far more exactly than a draw does. A term for the draws'
likelihood is added, which places the mass along the ridge.

Adam (Kingma and Ba 2015) is written out here, so that the whole of training is one compiled program that can be stored.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import os

from calib.jit.compiler import compiled, pad
from calib.sampling.transport import Layer, TransportMap, Weights, coupling, skew, times, to_latent

MAX_EXAMPLES = 6000

_STEPS = int(os.environ.get("STEPS", 1000))
_BATCH_SIZE = 64
_LEARNING_RATE = float(os.environ.get("LR", 0.007))
"""The peak. The rate rises to it over `_RAMP_STEPS`, and then falls in a straight line to 0."""
_RAMP_STEPS = 30
_GRADIENT_MEMORY = 0.9
_SQUARE_MEMORY = 0.99
_WEIGHT_DECAY = float(os.environ.get("WD", 0.05))
"""Keeps the map tame beyond the draws. It applies to the networks' matrices alone."""
_LIKELIHOOD_WEIGHT = float(os.environ.get("NLL", 1.5))
_MAX_TAIL_EMPHASIS = 5
"""A draw far out in the latent space is trained on up to this many times as often as a typical one."""


class Examples(NamedTuple):
    """Draws to train on, the newest last. Checkpoints store these fields by name."""

    position: Any
    gradient: Any
    """Of the potential."""
    inverse_temperature: Any
    """The power of the density from which the draw was made."""

    def followed_by(self, newer: "Examples") -> "Examples":
        """Add newer examples, and forget the oldest if there are then too many."""
        return Examples(*(np.concatenate(pair)[-MAX_EXAMPLES:] for pair in zip(self, newer, strict=True)))


class _Adam(NamedTuple):
    weights: Weights
    mean_gradient: Weights
    mean_square: Weights


def train(transport: TransportMap, examples: Examples, rng: np.random.Generator) -> TransportMap:
    """Return the map after more training. It is returned as it was if training goes wrong."""
    with np.errstate(all="ignore"):
        squared_radii = (to_latent(transport, examples.position, np).point ** 2).sum(axis=1)
    emphasis = np.clip(np.nan_to_num(squared_radii / np.nanmedian(squared_radii), nan=1), 1, _MAX_TAIL_EMPHASIS)
    batches = rng.choice(len(emphasis), (_STEPS, _BATCH_SIZE), p=emphasis / emphasis.sum())

    # Once the draws are standardised, single precision is enough, and twice as fast.
    standardised = examples._replace(
        position=(examples.position - transport.centre) / transport.scale,
        gradient=examples.gradient * transport.scale,
    )
    padded = Examples(*(pad(array, MAX_EXAMPLES) for array in standardised))
    arguments = (*jax.tree.map(np.float32, (transport, padded)), batches)
    weights = compiled(_optimise, None, *arguments)(*arguments)

    if not all(np.isfinite(array).all() for array in weights):
        return transport
    return transport._replace(layers=transport.layers._replace(weights=jax.tree.map(np.float64, weights)))


def _optimise(_: None, transport: TransportMap, examples: Examples, batches: Any) -> Weights:
    """Take one step of Adam for each row of indices in `batches`."""
    decay = Weights(
        skew=0, hidden=1, hidden_bias=0, shift=1, shift_bias=0, log_scale=1, log_scale_bias=0, linear=1
    )

    def step(adam: _Adam, number_and_batch: tuple[Any, Any]) -> tuple[_Adam, None]:
        number, batch = number_and_batch
        gradient = jax.grad(_loss)(adam.weights, transport, Examples(*(array[batch] for array in examples)))
        norm = jnp.sqrt(sum((array**2).sum() for array in gradient))
        gradient = jax.tree.map(lambda array: jnp.where(jnp.isfinite(norm), array / jnp.maximum(norm, 1), 0), gradient)

        rate = _LEARNING_RATE * jnp.minimum(number / _RAMP_STEPS, 1) * (1 - number / _STEPS)
        rate *= jnp.sqrt(1 - _SQUARE_MEMORY**number) / (1 - _GRADIENT_MEMORY**number)

        def update(weight: Any, mean: Any, square: Any, slope: Any, decays: int) -> tuple[Any, Any, Any]:
            mean = _GRADIENT_MEMORY * mean + (1 - _GRADIENT_MEMORY) * slope
            square = _SQUARE_MEMORY * square + (1 - _SQUARE_MEMORY) * slope**2
            direction = mean / (jnp.sqrt(square) + 1e-8) + decays * _WEIGHT_DECAY * weight
            return weight - rate * direction, mean, square

        updated = map(update, *adam, gradient, decay)
        return _Adam(*(Weights(*arrays) for arrays in zip(*updated, strict=True))), None

    weights = transport.layers.weights
    zeros = jax.tree.map(jnp.zeros_like, weights)
    numbers = jnp.arange(1, _STEPS + 1, dtype=jnp.float32)
    adam, _no_outputs = jax.lax.scan(step, _Adam(weights, zeros, zeros), (numbers, batches))
    return adam.weights


def _loss(weights: Weights, transport: TransportMap, batch: Examples) -> Any:
    """Carry standardised draws and their gradients to the latent space, and compare them with a standard normal's."""

    def backwards(carry: tuple[Any, Any, Any], layer: Layer) -> tuple[Any, None]:
        """Undo one layer. The gradient gains the layer's Jacobian, and that of its log determinant."""
        point, gradient, log_jacobian = carry
        (log_scale, shift), pull_back = jax.vjp(lambda point: coupling(layer, point, jnp), point)
        (through_network,) = pull_back((gradient * (point - shift) - 1, gradient))
        gradient = gradient * jnp.exp(log_scale) + through_network

        amount = layer.weights.skew
        point, inverse_slope = skew((point - shift) * jnp.exp(-log_scale), -amount, jnp)
        gradient = gradient / inverse_slope - amount * inverse_slope * jax.lax.rsqrt(1 + point**2) ** 3
        return (point, gradient, log_jacobian + (log_scale - jnp.log(inverse_slope)).sum(axis=1)), None

    start = (batch.position, batch.gradient, jnp.zeros_like(batch.inverse_temperature))
    layers = transport.layers._replace(weights=weights)
    (point, gradient, log_jacobian), _ = jax.lax.scan(backwards, start, layers, reverse=True)
    latent = times(point, transport.unmixing)
    latent_gradient = times(gradient, transport.mixing)

    # The gradient of a standard normal's potential is the point itself.
    fisher_divergence = ((latent_gradient - latent) ** 2).mean()
    negative_log_likelihood = batch.inverse_temperature * (latent**2).sum(axis=1) / 2 + log_jacobian
    return jnp.log(fisher_divergence) + _LIKELIHOOD_WEIGHT * negative_log_likelihood.mean() / latent.shape[1]
