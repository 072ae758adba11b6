"""Define the density that NUTS samples behind one transport map."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from calib.sampling.kernel import Density, Kernel, Transitions, run_nuts
from calib.sampling.target import Target
from calib.sampling.transport import TransportMap, to_position


class Tempering(NamedTuple):
    """A flattening of the density, under which warm-up sees further into the tails than the kept draws will go."""

    inverse_temperature: Any
    """The power to which the density is raised."""
    ceiling: Any
    """Above this potential the density falls at its true rate again, so that the chains do not drift away."""


NO_TEMPERING = Tempering(inverse_temperature=np.float64(1), ceiling=np.float64(0))


class _LatentData(NamedTuple):
    transport: TransportMap
    tempering: Tempering
    data: Any


def latent_kernel(target: Target, transport: TransportMap, tempering: Tempering) -> Kernel:
    """Return NUTS in a map's latent space. The weights are data, so a newly trained map compiles nothing."""
    return Kernel(run_nuts, Density(latent_potential, target.density), _LatentData(transport, tempering, target.data))


def latent_potential(density: Density, latent: Any, arrays: _LatentData) -> Any:
    """Return the potential of a latent point: the target's, less the map's log Jacobian, and then tempered."""
    position, log_jacobian = to_position(arrays.transport, latent, jnp)
    potential = density.potential(density.structure, position, arrays.data) - log_jacobian

    inverse_temperature, ceiling = arrays.tempering
    excess = potential - ceiling
    smooth_excess = (excess + jnp.sqrt(1 + excess**2)) / 2
    return inverse_temperature * potential + (1 - inverse_temperature) * smooth_excess


def from_latent(transitions: Transitions, transport: TransportMap, tempering: Tempering) -> Transitions:
    """Give transitions in a latent space the positions and potentials of the target."""
    position, log_jacobian = to_position(transport, transitions.position, np)
    return transitions._replace(position=position, potential=_untemper(transitions.potential, tempering) + log_jacobian)


def _untemper(tempered: np.ndarray, tempering: Tempering) -> np.ndarray:
    """Undo the tempering of `latent_potential`. The excess over the ceiling is the root of a quadratic."""
    power, ceiling = tempering
    above = tempered - power * ceiling
    return ceiling + ((1 + power) * above - (1 - power) * np.sqrt(above**2 + power)) / (2 * power)
