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
from jax.flatten_util import ravel_pytree

from calib.jit.compiler import compiled
from calib.sampling.transport import MAX_LOG_SCALE, Layer, TransportMap, Weights, skew, to_latent

MAX_EXAMPLES = 6000

_STEPS = 1000
_BATCH_SIZE = 64
_LEARNING_RATE = 0.007
"""The peak. The rate rises to it over `_RAMP_STEPS`, and then falls in a straight line to 0."""
_RAMP_STEPS = 30
_GRADIENT_MEMORY = 0.9
_SQUARE_MEMORY = 0.99
_WEIGHT_DECAY = 0.05
"""Keeps the map tame beyond the draws. It applies to the networks' matrices alone."""
_LIKELIHOOD_WEIGHT = 1.5
_MAX_TAIL_EMPHASIS = 5
"""A draw far out in the latent space is trained on up to this many times as often as a typical one."""


class Examples(NamedTuple):
    """Draws to train on, the newest last. Checkpoints store these fields by name."""

    position: Any
    gradient: Any
    """Of the potential."""
    inverse_temperature: Any
    """The power of the density from which the draw was made."""

    def where(self, is_kept: Any) -> "Examples":
        return Examples(*(array[is_kept] for array in self))

    def followed_by(self, newer: "Examples") -> "Examples":
        """Add newer examples, and forget the oldest if there are then too many."""
        return Examples(*(np.concatenate(pair)[-MAX_EXAMPLES:] for pair in zip(self, newer, strict=True)))


class _Adam(NamedTuple):
    """The state of the optimiser. Each field is one flat array."""

    weights: Any
    mean_gradient: Any
    mean_square: Any


class Carried(NamedTuple):
    """Draws on their way to the latent space. Each array has a column for each draw, which is the faster layout."""

    point: Any
    gradient: Any
    """Of the potential in the space that they have reached."""
    log_jacobian: Any
    """The sum of a column is that of the layers undone so far."""


def train(transport: TransportMap, examples: Examples, rng: np.random.Generator) -> TransportMap:
    """Return the map after more training. It is returned as it was if training goes wrong."""
    with np.errstate(all="ignore"):
        squared_radii = (to_latent(transport, examples.position, np).point ** 2).sum(axis=1)
    emphasis = np.clip(np.nan_to_num(squared_radii / np.nanmedian(squared_radii), nan=1), 1, _MAX_TAIL_EMPHASIS)
    batches = rng.choice(len(emphasis), (_STEPS, _BATCH_SIZE), p=emphasis / emphasis.sum())

    arguments = _arguments(transport, examples, batches)
    weights = compiled(_optimise, None, *arguments)(*arguments)

    if not all(np.isfinite(array).all() for array in weights):
        return transport
    return transport._replace(layers=transport.layers._replace(weights=jax.tree.map(np.float64, weights)))


def compile_training(transport: TransportMap, examples: Examples) -> None:
    """Build the program that `train` will need for maps of this size."""
    compiled(_optimise, None, *_arguments(transport, examples, np.zeros((_STEPS, _BATCH_SIZE), int)))


def undo_layer(carried: Carried, layer: Layer) -> Carried:
    """Carry draws and their gradients back through one layer, as `transport.to_latent` does with the draws alone.

    The chain rule is written out, because training differentiates it again, and that is then twice as fast.
    """
    point, gradient, log_jacobian = carried
    weights = layer.weights
    is_input = layer.is_input[:, None]
    is_moved = jnp.tile(1 - is_input, (2, 1))

    hidden = weights.hidden.T @ (point * is_input) + weights.hidden_bias[:, None]
    inverse_root = jax.lax.rsqrt(1 + hidden**2)
    ramp_slope = (1 + hidden * inverse_root) / 2
    output = weights.output.T @ (ramp_slope / inverse_root) + weights.output_bias[:, None]
    unbounded_log_scale, shift = jnp.split(output * is_moved, 2)
    squashing = jax.lax.rsqrt(1 + (unbounded_log_scale / MAX_LOG_SCALE) ** 2)
    log_scale = unbounded_log_scale * squashing
    scale = jnp.exp(log_scale)

    # The potential behind the layer is the potential in front of it, less the log scales.
    output_gradient = jnp.concatenate([(gradient * (point - shift) - 1) * squashing**3, gradient]) * is_moved
    gradient = gradient * scale + is_input * (weights.hidden @ (ramp_slope * (weights.output @ output_gradient)))

    amount = weights.skew[:, None]
    point, inverse_slope = skew((point - shift) / scale, -amount, jnp)
    gradient = gradient / inverse_slope - amount * inverse_slope * jax.lax.rsqrt(1 + point**2) ** 3
    return Carried(point, gradient, log_jacobian + log_scale - jnp.log(inverse_slope))


def _arguments(transport: TransportMap, examples: Examples, batches: np.ndarray) -> tuple[Any, ...]:
    """Return the arguments of `_optimise`. Once the draws are standardised, single precision is enough."""
    standardised = examples._replace(
        position=(examples.position - transport.centre) / transport.scale,
        gradient=examples.gradient * transport.scale,
    )
    padded = Examples(*(np.resize(array, (MAX_EXAMPLES, *array.shape[1:])) for array in standardised))
    with np.errstate(over="ignore"):
        return (*jax.tree.map(np.float32, (transport, padded)), batches)


def _optimise(_: None, transport: TransportMap, examples: Examples, batches: Any) -> Weights:
    """Take one step of Adam for each row of indices in `batches`."""
    weights, unravel = ravel_pytree(transport.layers.weights)
    decays = Weights(skew=0, hidden=_WEIGHT_DECAY, hidden_bias=0, output=_WEIGHT_DECAY, output_bias=0)
    decay, _unravel = ravel_pytree(jax.tree.map(jnp.full_like, transport.layers.weights, decays))

    def step(adam: _Adam, number_and_batch: tuple[Any, Any]) -> tuple[_Adam, None]:
        number, indices = number_and_batch
        batch = Examples(*(array[indices] for array in examples))
        gradient = jax.grad(lambda weights: _loss(unravel(weights), transport, batch))(adam.weights)
        norm = jnp.sqrt((gradient**2).sum())
        gradient = jnp.where(jnp.isfinite(norm), gradient / jnp.maximum(norm, 1), 0)

        mean = _GRADIENT_MEMORY * adam.mean_gradient + (1 - _GRADIENT_MEMORY) * gradient
        square = _SQUARE_MEMORY * adam.mean_square + (1 - _SQUARE_MEMORY) * gradient**2
        direction = mean / (jnp.sqrt(square) + 1e-8) + decay * adam.weights
        rate = _LEARNING_RATE * jnp.minimum(number / _RAMP_STEPS, 1) * (1 - number / _STEPS)
        rate *= jnp.sqrt(1 - _SQUARE_MEMORY**number) / (1 - _GRADIENT_MEMORY**number)
        return _Adam(adam.weights - rate * direction, mean, square), None

    zeros = jnp.zeros_like(weights)
    numbers = jnp.arange(1, _STEPS + 1, dtype=jnp.float32)
    adam, _no_outputs = jax.lax.scan(step, _Adam(weights, zeros, zeros), (numbers, batches))
    return unravel(adam.weights)


def _loss(weights: Weights, transport: TransportMap, batch: Examples) -> Any:
    """Carry standardised draws and their gradients to the latent space, and compare them with a standard normal's."""
    # Computing a layer again is quicker, to compile and to run, than storing what its gradient needs.
    undo = jax.checkpoint(lambda carried, layer: (undo_layer(carried, layer), None), prevent_cse=False)
    start = Carried(batch.position.T, batch.gradient.T, jnp.zeros_like(batch.position.T))
    carried, _ = jax.lax.scan(undo, start, transport.layers._replace(weights=weights), reverse=True)
    latent = transport.unmixing.T @ carried.point
    latent_gradient = transport.mixing @ carried.gradient

    # The gradient of a standard normal's potential is the point itself.
    fisher_divergence = ((latent_gradient - latent) ** 2).mean()
    negative_log_likelihood = (batch.inverse_temperature * latent**2 / 2 + carried.log_jacobian).mean()
    return jnp.log(fisher_divergence) + _LIKELIHOOD_WEIGHT * negative_log_likelihood
