"""Stand in for `jax.numpy` in a model's equations, giving a root of exactly 0 a finite gradient.

In `I^k` from `I = 0`, or in `(r * t)^k` at the start, the base is 0 whatever the parameters are. For `k` below 1 the
slope there is infinite. The chain rule would multiply it by a change of 0 and give NaN, which would rule out every
such `k`. The stiff solver's gradient needs second derivatives, which have the same fault for `k` below 2. All other
names come from `jax.numpy` unchanged.
"""

from typing import Any

import jax
import jax.numpy as jnp


def power(base: Any, exponent: Any) -> Any:
    """Raise `base` to a power. Where the base is 0, no gradient passes through it unless the exponent is 1."""
    if isinstance(exponent, int):
        return jnp.power(base, exponent)
    is_zero = base == 0
    # This is 0 for a positive exponent, 1 for an exponent of 0, and otherwise infinite or NaN.
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, -jnp.inf * jax.lax.stop_gradient(exponent)))
    at_zero = jnp.where(exponent == 1, base, at_zero)
    return jnp.where(is_zero, at_zero, jnp.power(jnp.where(is_zero, 1.0, base), exponent))


def sqrt(value: Any) -> Any:
    """Return the square root. No gradient passes through a value of 0."""
    is_zero = value == 0
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, value)))


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)
