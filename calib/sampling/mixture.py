"""Divide the posterior softly among the regions' maps.

Each map turns a Student's t in its latent space into an approximation to one region. A region's membership at a
position is its approximation's share of their sum, and its component is the posterior's density times that membership
(Pompe, Holmes and Łatuszyński 2020). Memberships sum to 1, so the components sum to the posterior exactly, however
poor the approximations are and however they overlap.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from calib.sampling.transport import TransportMap, to_latent

_DEGREES_OF_FREEDOM = 6
"""With heavy tails, no region's tail is given to another region too readily."""


def log_memberships(transports: Sequence[TransportMap], positions: np.ndarray) -> np.ndarray:
    """Return the log of each region's membership at the positions, along a new first axis."""
    if len(transports) == 1:
        return np.zeros((1, *positions.shape[:-1]))
    return special.log_softmax([log_approximation(transport, positions, np) for transport in transports], axis=0)


def log_approximation(transport: TransportMap, position: Any, xp: ModuleType) -> Any:
    latent, log_jacobian = to_latent(transport, position, xp)
    return log_student(latent, xp) - log_jacobian


def log_student(latent: Any, xp: ModuleType) -> Any:
    """Return the log density of a multivariate Student's t, up to a constant."""
    exponent = (_DEGREES_OF_FREEDOM + latent.shape[-1]) / 2
    return -exponent * xp.log1p((latent**2).sum(axis=-1) / _DEGREES_OF_FREEDOM)
