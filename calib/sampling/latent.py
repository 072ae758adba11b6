"""Run NUTS behind the learned maps, and jump between them.

A chain's state is a region's index and a point in that region's latent space. Its density is that of the region's
component (`mixture.py`), so the positions follow the posterior exactly.

Before each NUTS transition, a Metropolis step may propose the same latent point in a region that is drawn by its weight
(Wang, Jones and Meng 2022). With good maps and weights, nearly every proposal is accepted. The maps are data, so a
newly trained one compiles nothing.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from calib.jit.fuse_loop import inlined
from calib.sampling import dual_averaging, nuts, random
from calib.sampling.kernel import (
    Chain,
    Density,
    Kernel,
    Transitions,
    Tuning,
    adapted,
    as_row,
    empty_rows,
    unevaluated,
)
from calib.sampling.leapfrog import Hamiltonian, Point, select
from calib.sampling.mixture import log_approximation, log_memberships, log_student
from calib.sampling.target import Target
from calib.sampling.transport import TransportMap, to_position

MAX_MAPS = 8
"""Room is made for one map or for this many, so that there are only two programs."""
_NONE = -1e300
"""Stands for the log of an empty sum."""


class Tempering(NamedTuple):
    """A flattening of the density, under which warm-up sees further into the tails than the kept draws will go."""

    inverse_temperature: Any
    """The power to which the density is raised."""
    ceiling: Any
    """Above this potential the density falls at its true rate again, so that the chains do not drift away."""


NO_TEMPERING = Tempering(inverse_temperature=np.float64(1), ceiling=np.float64(0))


class Jumps(NamedTuple):
    """For each region, how often it is proposed, and the step size there."""

    weights: Any
    step_sizes: Any


class _Arrays(NamedTuple):
    transports: TransportMap
    """Every array has a first axis for the region."""
    region_count: Any
    is_jumping: Any
    jumps: Jumps
    tempering: Tempering
    data: Any


class _Run(NamedTuple):
    """The state of the loop over transitions."""

    point: Point
    region: Array
    rows: Float[Array, "row column"]
    averaging: Float[Array, " packed"]


def latent_kernel(
    target: Target, transports: Sequence[TransportMap], tempering: Tempering, jumps: Jumps | None
) -> Kernel:
    """Return NUTS behind the maps. A chain's position is its latent point, followed by its region's index.

    Without `jumps`, each chain stays in its region, and its step size can adapt.
    """
    count = len(transports)
    room = 1 if count == 1 else MAX_MAPS
    padded = [*transports, *[transports[0]] * (room - count)]
    arrays = _Arrays(
        transports=jax.tree.map(lambda *arrays: np.stack(arrays), *padded),
        region_count=np.int64(count),
        is_jumping=np.bool_(jumps is not None),
        jumps=Jumps(*(np.pad(values, (0, room - count)) for values in jumps or np.ones((2, count)))),
        tempering=tempering,
        data=target.data,
    )
    return Kernel(run_behind_maps, target.density, arrays)


def from_latent(transitions: Transitions, transports: Sequence[TransportMap], tempering: Tempering) -> Transitions:
    """Give the kernel's transitions the positions and potentials of the target. Their gradients stay latent."""
    latent = transitions.position[..., :-1]
    regions = transitions.position[..., -1].astype(int)
    position = np.empty_like(latent)
    potential = _untempered(transitions.potential, tempering)
    for region in np.unique(regions):
        is_in_region = regions == region
        position[is_in_region], log_jacobian = to_position(transports[region], latent[is_in_region], np)
        potential[is_in_region] += log_jacobian + log_memberships(transports, position[is_in_region])[region]
    return transitions._replace(position=position, potential=potential, gradient=transitions.gradient[..., :-1])


def run_behind_maps(
    density: Density, chain: Chain, tuning: Tuning, draws: Int[Array, "2"], arrays: _Arrays
) -> tuple[Float[Array, "row column"], Float[Array, " packed"]]:
    """Run one chain as `run_nuts` does.

    A jump finds the density in its region by a transition of length 0, so that the model is compiled only once. Row 0
    is such a jump, to the region that the chain is in.
    """
    draws_before, count = draws
    weights, step_sizes = arrays.jumps

    def move(row_number: Array, move_number: Array, run: _Run) -> _Run:
        is_jump = move_number == 0
        key = random.fold(random.fold(chain.seed, draws_before + row_number), move_number)
        tree_key, choice_key, acceptance_key = (random.fold(key, purpose) for purpose in range(3))
        proposed = (jnp.cumsum(weights) < random.uniform(choice_key) * weights.sum()).sum()
        region = jnp.where(is_jump & (row_number > 0), proposed, run.region)

        potential = partial(_latent_potential, density, arrays, _transport_of(arrays, region), region)
        hamiltonian = Hamiltonian(partial(inlined, jax.value_and_grad(potential)), tuning.factor)
        step_size = jnp.where(arrays.is_jumping, step_sizes[region], dual_averaging.step_size(run.averaging))
        start = select(is_jump, unevaluated(run.point.position), run.point)
        max_depth = jnp.where(is_jump, 1, tuning.max_tree_depth)
        tree, depth = nuts.transition(hamiltonian, start, jnp.where(is_jump, 0.0, step_size), max_depth, tree_key)

        log_ratio = run.point.potential - tree.proposal.potential + jnp.log(weights[run.region] / weights[region])
        is_taken = ~is_jump | (jnp.log(random.uniform(acceptance_key)) < log_ratio)
        point, region = select(is_taken, (tree.proposal, region), (run.point, run.region))

        recorded = point._replace(position=jnp.append(point.position, region), gradient=jnp.append(point.gradient, 0))
        row = as_row(tree._replace(proposal=recorded, gradients=tree.gradients + arrays.is_jumping), depth)
        averaging = jnp.where(is_jump, run.averaging, adapted(run.averaging, tuning, tree))
        return _Run(point, region, nuts.set_row(run.rows, row, row_number), averaging)

    def draw(row_number: Array, run: _Run) -> _Run:
        first_move = jnp.where(arrays.is_jumping | (row_number == 0), 0, 1)
        return jax.lax.fori_loop(first_move, jnp.where(row_number == 0, 1, 2), partial(move, row_number), run)

    initial = _Run(
        point=unevaluated(chain.position[:-1]),
        region=chain.position[-1].astype(int),
        rows=empty_rows(len(chain.position)),
        averaging=chain.averaging,
    )
    final = jax.lax.fori_loop(0, count + 1, draw, initial)
    return final.rows, final.averaging


def _latent_potential(density: Density, arrays: _Arrays, transport: TransportMap, region: Array, latent: Array) -> Any:
    """Return the tempered potential of a region's component, at a point in its latent space."""
    position, log_jacobian = to_position(transport, latent, jnp)
    potential = density.potential(density.structure, position, arrays.data) - log_jacobian

    if len(arrays.jumps.weights) > 1:
        fixed = jax.lax.stop_gradient(position)
        log_others, gradient = _log_sum_of_others(arrays, region, fixed)
        log_others += (gradient * (position - fixed)).sum()
        potential += jax.nn.softplus(log_others - log_student(latent, jnp) + log_jacobian)

    inverse_temperature, ceiling = arrays.tempering
    excess = potential - ceiling
    smooth_excess = (excess + jnp.sqrt(1 + excess**2)) / 2
    return inverse_temperature * potential + (1 - inverse_temperature) * smooth_excess


def _log_sum_of_others(arrays: _Arrays, region: Array, position: Array) -> tuple[Array, Array]:
    """Return the log of the sum of the other regions' approximations, with its gradient.

    The gradient is summed by hand, because JAX cannot differentiate a loop whose length is data.
    """

    def add(offset: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        transport = _transport_of(arrays, (region + offset) % arrays.region_count)
        log_term, term_gradient = jax.value_and_grad(partial(log_approximation, transport, xp=jnp))(position)
        log_sum, gradient = so_far
        new_log_sum = jnp.logaddexp(log_sum, log_term)
        return new_log_sum, gradient + jnp.exp(log_term - new_log_sum) * (term_gradient - gradient)

    return jax.lax.fori_loop(1, arrays.region_count, add, (jnp.array(_NONE, float), jnp.zeros_like(position)))


def _transport_of(arrays: _Arrays, region: Array) -> TransportMap:
    return jax.tree.map(lambda array: array[region], arrays.transports)


def _untempered(tempered: np.ndarray, tempering: Tempering) -> np.ndarray:
    """Undo the tempering of `_latent_potential`. The excess over the ceiling is the root of a quadratic."""
    power, ceiling = tempering
    above = tempered - power * ceiling
    return ceiling + ((1 + power) * above - (1 - power) * np.sqrt(above**2 + power)) / (2 * power)
