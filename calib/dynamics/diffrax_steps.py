"""Cross one interval with diffrax's adaptive solvers, Tsit5 and Kvaerno5 (Kværnø 2004), as release 0.1.0 did.

Only a fit that resumes a checkpoint of that release uses them. Its saved draws need the very same density, and the
whitening of a random walk magnifies the least change of solver.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from calib.dynamics.layouts import Blocks
from calib.dynamics.steppers import Crossing, Rates, Scalar, zero_amounts

_SOLVERS = {"adaptive": diffrax.Tsit5, "stiff": diffrax.Kvaerno5}
_MAX_STEPS = 2048
_ADJOINT_CHECKPOINTS = 16


def cross(
    method: str, rates: Rates, states: Blocks, begin: Scalar, length: Scalar, rtol: Any, atol: Scalar
) -> Crossing:
    """Cross an interval with adaptive steps, integrating the states and the flows' amounts as one vector.

    Time is rescaled to run from 0 to 1, so that the interval's ends have gradients and may coincide.
    """
    initial, unravel = ravel_pytree((states, zero_amounts(rates, states, begin)))

    def field(fraction: Any, vector: Float[Array, " state+flow"], _: Any) -> Float[Array, " state+flow"]:
        time = begin + fraction * length
        current_states, _amounts = unravel(vector)
        slopes, flows = rates(time, current_states)
        return length * jnp.hstack([*slopes, *flows])

    # A flow's amount starts at 0, but cannot be known more precisely than the smallest state. Without this floor under
    # its tolerance, a stiff system would fail.
    state_sizes = jnp.abs(jax.lax.stop_gradient(jnp.hstack(states)))
    smallest_state = jnp.where(state_sizes > 0, state_sizes, state_sizes.max()).min()
    is_state = jnp.arange(len(initial)) < len(state_sizes)
    floors = jnp.where(is_state, 0.0, smallest_state)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        _SOLVERS[method](),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=initial,
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol + rtol * floors),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=_ADJOINT_CHECKPOINTS),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    new_states, amounts = unravel(jnp.asarray(solution.ys)[0])
    ok = jnp.asarray(solution.result == diffrax.RESULTS.successful)
    return Crossing(states=new_states, amounts=amounts, ok=ok, step_count=solution.stats["num_steps"])
