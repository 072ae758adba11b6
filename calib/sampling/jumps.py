"""Sample several modes in proportion to their mass, by jumping between them.

Each mode has a transport map, which defines an approximation to it. A chain's state is a mode's number and a point in
that mode's latent space. Its density is the posterior's, times the probability that the mixture of the approximations
gives to that mode at that position (Pompe, Holmes and Łatuszyński 2020). These probabilities sum to 1, so the positions
follow the posterior exactly, however poor the approximations and their weights are.

Before each NUTS transition, a Metropolis step proposes the same latent point in a mode drawn by its weight (Wang, Jones
and Meng 2022). With good approximations, nearly every proposal is accepted.
"""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from calib.jit.fuse_loop import inlined
from calib.sampling import nuts, random
from calib.sampling.kernel import NO_DENSITY, Chain, Density, Kernel, Transitions, Tuning, as_row, empty_rows
from calib.sampling.leapfrog import Hamiltonian, Point, select
from calib.sampling.target import Target
from calib.sampling.transport import TransportMap, to_latent, to_position

_DEGREES_OF_FREEDOM = 6
"""The mixture has Student's t in each latent space, so that no mode's tail is given to another mode too readily."""


class Mixture(NamedTuple):
    """Approximations to the modes. Every array has a first axis for the mode."""

    transports: TransportMap
    log_weights: Any
    step_sizes: Any

    @classmethod
    def of(cls, transports: Sequence[TransportMap], log_masses: Sequence[float], step_sizes: Sequence[float]) -> Any:
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *transports)
        return cls(stacked, special.log_softmax(log_masses), np.array(step_sizes))

    def transport(self, mode: Any) -> TransportMap:
        return jax.tree.map(lambda array: array[mode], self.transports)


class _JumpData(NamedTuple):
    mixture: Mixture
    data: Any


class _Run(NamedTuple):
    """The state of the loop over transitions."""

    point: Point
    mode: Array
    rows: Float[Array, "row column"]


def jumping_kernel(target: Target, mixture: Mixture) -> Kernel:
    """Return NUTS with jumps. A chain's position is its latent point, followed by its mode's number."""
    return Kernel(run_with_jumps, target.density, _JumpData(mixture, target.data))


def run_with_jumps(
    density: Density, chain: Chain, tuning: Tuning, draws: Int[Array, "2"], arrays: _JumpData
) -> tuple[Float[Array, "row column"], Any]:
    """Run one chain as `run_nuts` does, with a jump before each transition. Nothing adapts."""
    mixture = arrays.mixture
    draws_before, count = draws

    def potential(latent: Array, mode: Array) -> Array:
        position, log_jacobian = to_position(mixture.transport(mode), latent, jnp)
        own = mixture.log_weights[mode] + _log_student(latent, jnp) - log_jacobian
        # Each mode but this one, in turn.
        others = (mode + jnp.arange(1, len(mixture.log_weights))) % len(mixture.log_weights)
        log_others = jax.lax.map(lambda other: _log_component(mixture, other, position, jnp), others)
        log_mixture = jax.nn.logsumexp(jnp.append(log_others, own))
        return density.potential(density.structure, position, arrays.data) - log_jacobian - own + log_mixture

    def potential_and_gradient(mode: Array, latent: Array) -> Any:
        return inlined(jax.value_and_grad(potential), latent, mode)

    def jump(run: _Run, key: Array, *, is_start: Array) -> _Run:
        """Propose a mode. At the start, "jump" to the chain's own, which finds its potential and gradient."""
        by_weight = (jnp.cumsum(jnp.exp(mixture.log_weights[:-1])) < random.uniform(random.fold(key, 1))).sum()
        mode = jnp.where(is_start, run.mode, by_weight)
        proposed_potential, gradient = potential_and_gradient(mode, run.point.position)
        log_ratio = run.point.potential - proposed_potential + mixture.log_weights[run.mode] - mixture.log_weights[mode]
        is_accepted = (jnp.log(random.uniform(random.fold(key, 2))) < log_ratio) & jnp.isfinite(gradient).all()
        proposed = run._replace(point=run.point._replace(potential=proposed_potential, gradient=gradient), mode=mode)
        point, mode = select(is_accepted, proposed[:2], run[:2])
        return run._replace(point=point, mode=mode)

    def draw(row_number: Array, run: _Run) -> _Run:
        key = random.fold(chain.seed, draws_before + row_number)
        run = jump(run, random.fold(key, 1), is_start=row_number == 0)

        hamiltonian = Hamiltonian(partial(potential_and_gradient, run.mode), jnp.eye(size))
        max_depth = jnp.where(row_number > 0, tuning.max_tree_depth, 0)
        step_size = mixture.step_sizes[run.mode]
        tree, depth = nuts.transition(hamiltonian, run.point, step_size, max_depth, random.fold(key, 2))

        point = tree.proposal
        with_mode = point._replace(position=jnp.append(point.position, run.mode), gradient=jnp.append(point.gradient, 0))
        row = as_row(tree._replace(proposal=with_mode, gradients=tree.gradients + 1), depth)
        return run._replace(point=point, rows=nuts.set_row(run.rows, row, row_number))

    size = len(chain.position) - 1
    start = Point(chain.position[:-1], jnp.zeros(size), jnp.zeros(size), potential=jnp.array(NO_DENSITY, float))
    initial = _Run(point=start, mode=chain.position[-1].astype(int), rows=empty_rows(size + 1))
    return jax.lax.fori_loop(0, count + 1, draw, initial).rows, chain.averaging


def from_jumps(transitions: Transitions, mixture: Mixture) -> Transitions:
    """Turn the transitions of `run_with_jumps` into the positions and potentials of the target."""
    latent = transitions.position[..., :-1]
    modes = transitions.position[..., -1].astype(int)
    position = np.empty_like(latent)
    potential = transitions.potential.copy()
    for mode in np.unique(modes):
        is_in_mode = modes == mode
        position[is_in_mode], log_jacobian = to_position(mixture.transport(mode), latent[is_in_mode], np)
        potential[is_in_mode] += log_jacobian + log_memberships(mixture, position[is_in_mode])[mode]
    return transitions._replace(position=position, potential=potential, gradient=transitions.gradient[..., :-1])


def log_memberships(mixture: Mixture, positions: np.ndarray) -> np.ndarray:
    """Return the log of the probability that the mixture gives to each mode, along a new first axis."""
    components = [_log_component(mixture, mode, positions, np) for mode in range(len(mixture.log_weights))]
    return special.log_softmax(components, axis=0)


def _log_component(mixture: Mixture, mode: Any, position: Any, xp: ModuleType) -> Any:
    latent, log_jacobian = to_latent(mixture.transport(mode), position, xp)
    return mixture.log_weights[mode] + _log_student(latent, xp) - log_jacobian


def _log_student(latent: Any, xp: ModuleType) -> Any:
    """Return the log density of a multivariate Student's t, up to a constant."""
    exponent = (_DEGREES_OF_FREEDOM + latent.shape[-1]) / 2
    return -exponent * xp.log1p((latent**2).sum(axis=-1) / _DEGREES_OF_FREEDOM)
