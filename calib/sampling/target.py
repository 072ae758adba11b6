"""The density to be sampled, compiled."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from calib.compiler import compiled, on_device

Vector = Float[np.ndarray, " unknown"]
Matrix = Float[np.ndarray, "unknown unknown"]


@dataclass(frozen=True)
class Density:
    """`potential(structure, position, data)` is minus a log density. Equal densities share compiled code."""

    potential: Callable[[Any, Any, Any], Any]
    structure: Hashable


@partial(jax.jit, static_argnums=0)
def value_and_gradient(density: Density, position: Float[Array, " unknown"], data: Any) -> Float[Array, " 1+unknown"]:
    """The potential and then its gradient, in one array. Where either is not finite: infinity, and then NaN."""
    value, gradient = jax.value_and_grad(density.potential, argnums=1)(density.structure, position, data)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.append(jnp.where(finite, value, jnp.inf), jnp.where(finite, gradient, jnp.nan))


class Target:
    """A density with its data. Calling it gives the potential and its gradient."""

    def __init__(self, density: Density, data: Any, size: int) -> None:
        self.density, self.data, self.size = density, on_device(data), size
        self._evaluate = compiled(value_and_gradient, density, np.zeros(size), self.data)

    def __call__(self, position: Vector) -> tuple[float, Vector]:
        both = self._evaluate(position, self.data)
        return float(both[0]), both[1:]
