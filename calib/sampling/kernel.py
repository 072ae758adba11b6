"""One compiled function that runs a stretch of one chain: NumPyro's NUTS tree, in whitened coordinates.

Whitening by a square root of the covariance is the same as a dense metric. Everything that adapts is an argument, so
warm-up, sampling and every change of metric or target share the one program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging

from calib.sampling.target import Density, value_and_gradient

STRETCH = 50
"""The most draws that one call makes."""


class ChainState(NamedTuple):
    position: Float[Array, " unknown"]
    potential: Float[Array, ""]
    gradient: Float[Array, " unknown"]
    key: UInt32[Array, "2"]
    averaging: tuple[Any, ...]
    """The state of the step size's dual averaging: first the log step, then its average."""


class Tuning(NamedTuple):
    factor: Float[Array, "unknown unknown"]
    inverse: Float[Array, "unknown unknown"]
    target_accept: Float[Array, ""]
    adapting: Bool[Array, ""]


class Transitions(NamedTuple):
    position: Any
    gradient: Any
    potential: Any
    energy: Any
    acceptance_rate: Any
    n_steps: Any
    tree_depth: Any
    diverging: Any
    failed: Any
    """The divergence was a point with no finite density, such as a failed solve."""


def stretch(
    structure: tuple[Density, int], state: ChainState, tuning: Tuning, count: Int[Array, ""], data: Any
) -> tuple[ChainState, Transitions]:
    """The next `count` transitions, in the first rows of arrays of length `STRETCH`."""
    density, max_tree_depth = structure
    _, update_averaging = dual_averaging()

    def times(matrix: Array, vector: Array) -> Array:
        return (matrix * vector).sum(axis=1)  # Fuses with its neighbours, which a dot product does not.

    def kinetic(_: Any, momentum: Array) -> Array:
        return (momentum**2).sum() / 2

    def transition(state: ChainState) -> tuple[ChainState, Transitions]:
        def leapfrog(step: Array, _: Any, point: tuple[Array, ...]) -> IntegratorState:
            whitened, momentum, _, gradient = point
            momentum = momentum - step / 2 * gradient
            whitened = whitened + step * momentum
            both = value_and_gradient(density, state.position + times(tuning.factor, whitened), data)
            gradient = times(tuning.factor.T, both[1:])
            return IntegratorState(whitened, momentum - step / 2 * gradient, both[0], gradient)

        key, momentum_key, tree_key = jax.random.split(jax.random.wrap_key_data(state.key, impl="threefry2x32"), 3)
        origin = jnp.zeros_like(state.position)
        momentum = jax.random.normal(momentum_key, origin.shape)
        start = IntegratorState(origin, momentum, state.potential, times(tuning.factor.T, state.gradient))
        step = jnp.exp(state.averaging[0])
        tree = build_tree(
            leapfrog, kinetic, start, jnp.ones_like(origin), step, tree_key, max_tree_depth=max_tree_depth
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        adapted = update_averaging(tuning.target_accept - acceptance, state.averaging)
        after = ChainState(
            state.position + times(tuning.factor, tree.z_proposal),
            tree.z_proposal_pe,
            times(tuning.inverse.T, tree.z_proposal_grad),
            jax.random.key_data(key),
            jax.tree.map(lambda new, old: jnp.where(tuning.adapting, new, old), adapted, state.averaging),
        )
        failed = jnp.isnan(tree.z_left_grad[0] + tree.z_right_grad[0])
        statistics = (tree.z_proposal_energy, acceptance, tree.num_proposals, tree.depth, tree.diverging, failed)
        return after, Transitions(after.position, after.gradient, after.potential, *statistics)

    def record(index: Array, carry: tuple[ChainState, Transitions]) -> tuple[ChainState, Transitions]:
        after, made = transition(carry[0])
        return after, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], made)

    vectors, column = jnp.zeros((STRETCH, len(state.position))), jnp.zeros(STRETCH)
    whole, flag = jnp.zeros(STRETCH, int), jnp.zeros(STRETCH, bool)
    empty = Transitions(vectors, vectors, column, column, column, whole, whole, flag, flag)
    return jax.lax.fori_loop(0, count, record, (state, empty))
