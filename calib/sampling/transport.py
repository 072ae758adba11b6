"""Define the learned reparameterisation: an invertible map from a latent space to the sampler's positions.

The map is trained so that the posterior is close to a standard normal in the latent space, where NUTS then needs only a
few long steps (Parno and Marzouk 2018; Hoffman and others 2019). Whatever its weights, the map is smooth and invertible
and its Jacobian is exact, so they affect only the speed of sampling.

It is a stack of affine coupling layers (Dinh, Sohl-Dickstein and Bengio 2017) between two linear maps. Each layer first
skews every unknown. It then shifts and scales half of the unknowns by amounts that a small network computes from the
other half.

The functions take NumPy or `jax.numpy` as `xp`, and work on one point or on a row for each of many.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

_LAYERS = 6
_HIDDEN_UNITS = 24
MAX_LOG_SCALE = 3.0
"""No layer stretches or shrinks an unknown by more than the exponential of this."""


class Weights(NamedTuple):
    """What is trained in a layer. Checkpoints store these fields by name."""

    skew: Any
    hidden: Any
    hidden_bias: Any
    output: Any
    """Gives the log scales, followed by the shifts."""
    output_bias: Any


class Layer(NamedTuple):
    """One coupling layer, or all of them if each array has a first axis for the layer."""

    is_input: Any
    """1 for the unknowns that the network reads, and 0 for those that it moves."""
    weights: Weights


class TransportMap(NamedTuple):
    """The map `centre + scale * layers(mixing @ latent)`."""

    centre: Any
    scale: Any
    layers: Layer
    mixing: Any
    unmixing: Any
    """The inverse of `mixing`."""
    log_determinant: Any
    """Of `scale` and `mixing` together."""


class Mapped(NamedTuple):
    """A point on the other side of a map."""

    point: Any
    log_jacobian: Any
    """Of the map from the latent space to positions, whichever way the point was mapped."""


def affine_map(centre: np.ndarray, factor: np.ndarray, rng: np.random.Generator) -> TransportMap:
    """Return an untrained map, which takes a standard normal to the normal with this mean and covariance root."""
    scale = np.linalg.norm(factor, axis=1)
    # The symmetric root of the correlation matrix keeps each latent axis as close as can be to one unknown.
    axes, lengths, _ = np.linalg.svd(factor / scale[:, None])
    return TransportMap(
        centre=centre,
        scale=scale,
        layers=_identity_layers(len(centre), rng),
        mixing=(axes * lengths) @ axes.T,
        unmixing=(axes / lengths) @ axes.T,
        log_determinant=np.log(scale).sum() + np.log(lengths).sum(),
    )


def to_position(transport: TransportMap, latent: Any, xp: ModuleType) -> Mapped:
    """Map latent points to positions."""

    def forwards(mapped: Mapped, layer: Layer) -> Mapped:
        skewed, slope = skew(mapped.point, layer.weights.skew, xp)
        log_scale, shift = _coupling(layer, skewed, xp)
        log_jacobian = (xp.log(slope) + log_scale).sum(axis=-1)
        return Mapped(skewed * xp.exp(log_scale) + shift, mapped.log_jacobian + log_jacobian)

    start = Mapped(latent @ transport.mixing, xp.full(latent.shape[:-1], transport.log_determinant))
    mapped = _through_layers(forwards, start, transport.layers, xp, reverse=False)
    return mapped._replace(point=transport.centre + transport.scale * mapped.point)


def to_latent(transport: TransportMap, position: Any, xp: ModuleType) -> Mapped:
    """Map positions to latent points. This is the inverse of `to_position`."""

    def backwards(mapped: Mapped, layer: Layer) -> Mapped:
        log_scale, shift = _coupling(layer, mapped.point, xp)
        unskewed, inverse_slope = skew((mapped.point - shift) * xp.exp(-log_scale), -layer.weights.skew, xp)
        log_jacobian = (log_scale - xp.log(inverse_slope)).sum(axis=-1)
        return Mapped(unskewed, mapped.log_jacobian + log_jacobian)

    standardised = (position - transport.centre) / transport.scale
    start = Mapped(standardised, xp.full(position.shape[:-1], transport.log_determinant))
    mapped = _through_layers(backwards, start, transport.layers, xp, reverse=True)
    return mapped._replace(point=mapped.point @ transport.unmixing)


def skew(point: Any, amount: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Stretch one tail of each unknown and shrink the other. Return the result and its derivative.

    This is `sinh(asinh(point) + asinh(amount))` (Jones and Pewsey 2009), so the opposite amount undoes it.
    """
    point_root = xp.sqrt(1 + point**2)
    amount_root = xp.sqrt(1 + amount**2)
    return point * amount_root + amount * point_root, amount_root + amount * point / point_root


def _coupling(layer: Layer, point: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Return the log scale and the shift that a layer applies to each unknown. Both are 0 for its inputs."""
    weights = layer.weights
    hidden = (point * layer.is_input) @ weights.hidden + weights.hidden_bias
    # A smooth ramp, which continues a ridge in a straight line beyond the draws that it was trained on.
    hidden = (hidden + xp.sqrt(1 + hidden**2)) / 2

    output = hidden @ weights.output + weights.output_bias
    log_scale, shift = xp.split(output, 2, axis=-1)
    log_scale = log_scale / xp.sqrt(1 + (log_scale / MAX_LOG_SCALE) ** 2)
    is_moved = 1 - layer.is_input
    return log_scale * is_moved, shift * is_moved


def _through_layers(
    apply: Callable[[Mapped, Layer], Mapped], mapped: Mapped, layers: Layer, xp: ModuleType, *, reverse: bool
) -> Mapped:
    if xp is not np:
        mapped, _ = jax.lax.scan(lambda carry, layer: (apply(carry, layer), None), mapped, layers, reverse=reverse)
        return mapped
    order = range(len(layers.is_input))
    for index in reversed(order) if reverse else order:
        weights = Weights(*(array[index] for array in layers.weights))
        mapped = apply(mapped, Layer(layers.is_input[index], weights))
    return mapped


def _identity_layers(size: int, rng: np.random.Generator) -> Layer:
    """Return layers that change nothing. Each pair splits the unknowns at random, and moves each half in turn."""
    halves = np.array([rng.permutation(size) % 2 for _ in range(_LAYERS // 2)], float)
    is_input = np.stack([halves, 1 - halves], axis=1).reshape(_LAYERS, size)
    weights = Weights(
        skew=np.zeros((_LAYERS, size)),
        hidden=rng.normal(0, np.sqrt(2 / size), (_LAYERS, size, _HIDDEN_UNITS)),
        hidden_bias=rng.standard_normal((_LAYERS, _HIDDEN_UNITS)),
        output=np.zeros((_LAYERS, _HIDDEN_UNITS, 2 * size)),
        output_bias=np.zeros((_LAYERS, 2 * size)),
    )
    return Layer(is_input, weights)
