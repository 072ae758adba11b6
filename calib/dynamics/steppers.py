"""Ways to cross one interval in which an ODE is smooth. Each gives the new states and the amount of each flow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from calib.dynamics.layouts import Blocks

Scalar = Float[Array, ""]
Rates = Callable[[Scalar, Blocks], tuple[Blocks, Blocks]]
"""From the time and the states, to their net changes and the flows' rates."""

Crossing = tuple[Blocks, Blocks, Bool[Array, ""]]

_MAX_STEPS = 2048
"""In one interval of the grid."""
_MOST_REFINED = 4 * _MAX_STEPS


class _Tableau(NamedTuple):
    """Laid out as diffrax's are: the last row gives the step's result."""

    a_lower: tuple[tuple[float, ...], ...]
    c: tuple[float, ...]


_TABLEAUS: dict[str, Any] = {
    "RK4": _Tableau(((0.5,), (0, 0.5), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)), (0.5, 0.5, 1, 1)),  # Not in diffrax.
    "Tsit5": diffrax.Tsit5.tableau,
}


class _Scheme(NamedTuple):
    method: str
    estimate_error: bool


class _Errors(NamedTuple):
    states: Blocks
    flows: Blocks
    last_slopes: Blocks
    """The states' rates of change at the end, which give a scale to the error of one that has only just left 0."""


_NOT_ESTIMATED = _Errors([], [], [])


def fixed(
    rates: Rates, states: Blocks, begin: Scalar, length: Scalar, substeps: Any, method: str
) -> tuple[Blocks, Blocks]:
    """Equal steps of an explicit method. It is differentiable where `substeps` is a Python int."""
    return _equal_steps(rates, states, begin, length, substeps, _Scheme(method, False))[:2]


def refined(rates: Rates, states: Blocks, begin: Scalar, length: Scalar, rtol: float, atol: Scalar) -> Crossing:
    """Equal steps of Tsit5, doubled in number until its own error estimate is within the tolerance.

    A small flow hardly shows in the error of a large state, so the flows' amounts have a tolerance of their own.
    """
    rounding = 1e-14 * functools.reduce(jnp.maximum, [abs(state).max() for state in states])

    def attempt(last: tuple[Any, Crossing]) -> tuple[Any, Crossing]:
        after, moved, errors = _equal_steps(rates, states, begin, length, last[0], _Scheme("Tsit5", True))
        sizes = [jnp.maximum(abs(old), abs(new)) for old, new in zip(states, after, strict=True)]
        close = _within(errors.states, [atol + rtol * size for size in sizes])
        close &= _within(errors.flows, [atol + rounding + 100 * rtol * abs(amount) for amount in moved])
        # Where a rate jumps with a state, as in I > beds, the error only halves with the step, and never gets so small.
        reach = [size + length * abs(slope) for size, slope in zip(sizes, errors.last_slopes, strict=True)]
        close |= (last[0] == _MOST_REFINED) & _within(errors.states, [atol + 100 * rtol * size for size in reach])
        return 2 * last[0], (after, moved, close)

    nothing_yet = (states, _no_flows(rates, states, begin), length == 0)
    return jax.lax.while_loop(lambda last: ~last[1][2] & (last[0] <= _MOST_REFINED), attempt, (1, nothing_yet))[1]


def _within(errors: Blocks, allowed: Blocks) -> Bool[Array, ""]:
    each = [jnp.all((error <= most) & (most < jnp.inf)) for error, most in zip(errors, allowed, strict=True)]
    return functools.reduce(jnp.logical_and, each, jnp.array(True))


def _equal_steps(
    rates: Rates, states: Blocks, begin: Scalar, length: Scalar, count: Any, scheme: _Scheme
) -> tuple[Blocks, Blocks, _Errors]:
    step = length / count

    def one(index: Any, carry: tuple[Blocks, Blocks, _Errors]) -> tuple[Blocks, Blocks, _Errors]:
        after, moved, errors = _runge_kutta(rates, carry[0], begin + index * step, step, scheme)
        moved, summed = jax.tree.map(jnp.add, (carry[1], carry[2]), (moved, errors))
        return after, moved, summed._replace(last_slopes=errors.last_slopes)

    if isinstance(count, int) and count == 1:
        return _runge_kutta(rates, states, begin, step, scheme)
    zeros, no_flows = [jnp.zeros(state.shape) for state in states], _no_flows(rates, states, begin)
    errors = _Errors(zeros, no_flows, zeros) if scheme.estimate_error else _NOT_ESTIMATED
    return jax.lax.fori_loop(0, count, one, (states, no_flows, errors))


def _no_flows(rates: Rates, states: Blocks, time: Scalar) -> Blocks:
    return [jnp.zeros(flow.shape) for flow in jax.eval_shape(rates, time, states)[1]]


def _runge_kutta(
    rates: Rates, states: Blocks, time: Scalar, step: Scalar, scheme: _Scheme
) -> tuple[Blocks, Blocks, _Errors]:
    # The tableau, unrolled: `Tsit5.step` takes twice as long on a small system.
    tableau, estimate_error = _TABLEAUS[scheme.method], scheme.estimate_error

    def combine(weights: Any, stages: list[Blocks]) -> Blocks:
        # The compiler keeps a product with 0, in case the other factor is not finite.
        scaled = {stage: float(weight) * step for stage, weight in enumerate(weights) if weight}
        terms = [[weight * one[stage] for stage, weight in scaled.items()] for one in zip(*stages, strict=True)]
        return [sum(column[1:], column[0]) for column in terms]

    slope, flow = rates(time, states)
    slopes, flows = [slope], [flow]
    for stage, (weights, fraction) in enumerate(zip(tableau.a_lower, tableau.c, strict=True), 1):
        after = [state + change for state, change in zip(states, combine(weights, slopes), strict=True)]
        # The last stage is at the step's result, and its rates only serve the error estimate.
        if estimate_error or stage < len(tableau.c):
            slope, flow = rates(time + float(fraction) * step, after)
            slopes.append(slope)
            flows.append(flow)
    errors = _NOT_ESTIMATED
    if estimate_error:
        of_states, of_flows = ([abs(error) for error in combine(tableau.b_error, one)] for one in (slopes, flows))
        errors = _Errors(of_states, of_flows, slopes[-1])
    return after, combine(tableau.a_lower[-1], flows), errors


def _diffeqsolve(
    solver: type[diffrax.AbstractSolver],
    rates: Rates,
    states: Blocks,
    begin: Scalar,
    length: Scalar,
    rtol: float,
    atol: Scalar,
) -> Crossing:
    """On a clock that runs from 0 to 1, so that the interval's ends have gradients and may coincide."""
    start, apart = ravel_pytree((states, _no_flows(rates, states, begin)))

    def field(fraction: Any, both: Float[Array, " state+flow"], _: Any) -> Float[Array, " state+flow"]:
        changes, flows = rates(begin + fraction * length, apart(both)[0])
        return length * jnp.hstack([*changes, *flows])

    # A flow's amount starts at 0, but can be known no better than the smallest state: in a stiff system it would fail.
    sizes = jnp.abs(jax.lax.stop_gradient(jnp.hstack(states)))
    smallest = jnp.where(sizes > 0, sizes, sizes.max()).min()
    floors = jnp.where(jnp.arange(len(start)) < len(sizes), 0.0, smallest)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start,
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol + rtol * floors),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    after, moved = apart(jnp.asarray(solution.ys)[0])
    return after, moved, jnp.asarray(solution.result == diffrax.RESULTS.successful)


adaptive = functools.partial(_diffeqsolve, diffrax.Tsit5)
stiff = functools.partial(_diffeqsolve, diffrax.Kvaerno5)
