"""Adapt the step size by dual averaging (Nesterov 2009), as Hoffman and Gelman (2014, section 3.2) do for NUTS."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Hoffman and Gelman's constants. They call them t0, gamma and kappa.
_EARLY_DAMPING = 10
_SHRINKAGE = 0.05
_FORGETTING = 0.75


class DualAveraging(NamedTuple):
    """The state of the step size's adaptation.

    A chain carries it packed into one array, in the order of these fields, because each further array that goes in or
    out of a compiled program adds to the cost of a call. Checkpoints store that array, so the order must not change.
    """

    log_step: Any
    """The log step size of the next transition."""
    log_step_mean: Any
    """A weighted mean of `log_step` so far, which gives the step size once adaptation ends."""
    mean_error: Any
    """The mean of the target acceptance rate minus the actual one."""
    updates: Any
    """The number of updates so far."""
    centre: Any
    """The value towards which `log_step` is shrunk."""


PACKED_SIZE = len(DualAveraging._fields)


def unpack(packed: Any) -> DualAveraging:
    """Name the parts of one chain's packed state, or of an array with a row for each chain."""
    return DualAveraging(*packed.T)


def start(first_step_size: float, chain_count: int) -> Float[np.ndarray, "chain packed"]:
    """Return the packed states of chains that all begin to adapt from one step size."""
    log_step = np.log(first_step_size)
    averaging = DualAveraging(log_step=log_step, log_step_mean=log_step, mean_error=0.0, updates=0, centre=log_step)
    return np.tile(averaging, (chain_count, 1))


def step_size(packed: Float[Array, " packed"]) -> Float[Array, ""]:
    """Return the step size of one chain's next transition."""
    return jnp.exp(unpack(packed).log_step)


def update(packed: Float[Array, " packed"], error: Float[Array, ""]) -> Float[Array, " packed"]:
    """Update one chain's state after a transition whose acceptance rate was `error` below the target."""
    old = unpack(packed)
    updates = old.updates + 1
    mean_error = old.mean_error + (error - old.mean_error) / (updates + _EARLY_DAMPING)
    log_step = old.centre - jnp.sqrt(updates) / _SHRINKAGE * mean_error
    log_step_mean = old.log_step_mean + (log_step - old.log_step_mean) * updates**-_FORGETTING
    new = old._replace(log_step=log_step, log_step_mean=log_step_mean, mean_error=mean_error, updates=updates)
    return jnp.stack(new)
