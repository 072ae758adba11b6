"""Integrate an ODE across one interval in which it is smooth, giving the new states and the amount of each flow.

The schemes are the classical Runge-Kutta method RK4, and the explicit 5(4) pair Tsit5 (Tsitouras 2011). All the steps
in an interval are equal. For steps that adapt, see `adaptive`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from calib.dynamics.layouts import Blocks

Scalar = Float[Array, ""]
Rates = Callable[[Scalar, Blocks], tuple[Blocks, Blocks]]
"""A function of the time and the states, which returns the states' rates of change and the flows' rates."""

_MAX_REFINED_STEPS = 8192
"""In one interval of the grid."""
_ROUNDING_ERROR = 1e-14
"""Relative to the largest state."""
_LOOSE_RTOL_FACTOR = 100
"""`refined` multiplies the tolerance by this for the flows, and as a last resort for the states."""


class Crossing(NamedTuple):
    """The result of integrating across an interval with error control."""

    states: Blocks
    amounts: Blocks
    """Each flow's integral over the interval."""
    ok: Bool[Array, ""]
    """Whether the tolerance was met."""
    step_count: Any
    """The number of steps that gave this result."""


class _Tableau(NamedTuple):
    """A Butcher tableau with the field names of diffrax's. The last row of `a_lower` gives the step's result."""

    a_lower: tuple[tuple[float, ...], ...]
    c: tuple[float, ...]


_RK4 = _Tableau(a_lower=((0.5,), (0, 0.5), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)), c=(0.5, 0.5, 1, 1))
"""Written out because diffrax does not have it."""
_TABLEAUS: dict[str, Any] = {"RK4": _RK4, "Tsit5": diffrax.Tsit5.tableau}


class _Scheme(NamedTuple):
    """An explicit Runge-Kutta method, and whether to compute its embedded error estimate."""

    tableau: Any
    estimate_error: bool


class _Errors(NamedTuple):
    """Estimates of the absolute error in the states and in the flows' amounts."""

    states: Blocks
    amounts: Blocks
    last_slopes: Blocks
    """The states' rates of change at the end. They give a scale to the error of a state that has only just left 0."""


_NOT_ESTIMATED = _Errors(states=[], amounts=[], last_slopes=[])


class _Steps(NamedTuple):
    """The result of one or more Runge-Kutta steps."""

    states: Blocks
    amounts: Blocks
    errors: _Errors


class _Refinement(NamedTuple):
    """The state of the loop in `refined`."""

    next_step_count: Any
    crossing: Crossing


def fixed(
    rates: Rates, states: Blocks, begin: Scalar, length: Scalar, substeps: Any, method: str
) -> tuple[Blocks, Blocks]:
    """Take `substeps` equal steps of an explicit method, and return the new states and the flows' amounts.

    The result is differentiable if `substeps` is a Python int.
    """
    scheme = _Scheme(_TABLEAUS[method], estimate_error=False)
    result = _equal_steps(rates, states, begin, length, substeps, scheme)
    return result.states, result.amounts


def refined(rates: Rates, states: Blocks, begin: Scalar, length: Scalar, rtol: float, atol: Scalar) -> Crossing:
    """Take equal steps of Tsit5, doubling their number until its own error estimate is within the tolerance.

    A small flow hardly shows in the error of a large state, so the flows' amounts have a tolerance of their own.
    """
    scheme = _Scheme(_TABLEAUS["Tsit5"], estimate_error=True)
    loose_rtol = _LOOSE_RTOL_FACTOR * rtol
    rounding = _ROUNDING_ERROR * functools.reduce(jnp.maximum, [abs(state).max() for state in states])

    def attempt(refinement: _Refinement) -> _Refinement:
        step_count = refinement.next_step_count
        new_states, amounts, errors = _equal_steps(rates, states, begin, length, step_count, scheme)

        sizes = [jnp.maximum(abs(old), abs(new)) for old, new in zip(states, new_states, strict=True)]
        ok = _all_within(errors.states, [atol + rtol * size for size in sizes])
        ok &= _all_within(errors.amounts, [atol + rounding + loose_rtol * abs(amount) for amount in amounts])

        # Where a rate jumps with a state, as in `I > beds`, the error only halves with the step, and never gets that
        # small. So the last attempt has a looser tolerance.
        scales = [size + length * abs(slope) for size, slope in zip(sizes, errors.last_slopes, strict=True)]
        is_last_attempt = step_count == _MAX_REFINED_STEPS
        ok |= is_last_attempt & _all_within(errors.states, [atol + loose_rtol * scale for scale in scales])
        return _Refinement(2 * step_count, Crossing(states=new_states, amounts=amounts, ok=ok, step_count=step_count))

    def should_refine(refinement: _Refinement) -> Bool[Array, ""]:
        return ~refinement.crossing.ok & (refinement.next_step_count <= _MAX_REFINED_STEPS)

    unmoved = Crossing(states=states, amounts=zero_amounts(rates, states, begin), ok=length == 0, step_count=0)
    return jax.lax.while_loop(should_refine, attempt, _Refinement(next_step_count=1, crossing=unmoved)).crossing


def _all_within(errors: Blocks, tolerances: Blocks) -> Bool[Array, ""]:
    """Return whether every error is within its tolerance, and no tolerance has overflowed."""
    by_block = [
        jnp.all((error <= tolerance) & (tolerance < jnp.inf))
        for error, tolerance in zip(errors, tolerances, strict=True)
    ]
    return functools.reduce(jnp.logical_and, by_block, jnp.array(True))


def _equal_steps(rates: Rates, states: Blocks, begin: Scalar, length: Scalar, count: Any, scheme: _Scheme) -> _Steps:
    """Cross an interval in `count` equal steps, summing the flows' amounts and the errors."""
    step = length / count
    if isinstance(count, int) and count == 1:
        return _runge_kutta_step(rates, states, begin, step, scheme)

    def add_step(index: Any, so_far: _Steps) -> _Steps:
        latest = _runge_kutta_step(rates, so_far.states, begin + index * step, step, scheme)
        amounts = jax.tree.map(jnp.add, so_far.amounts, latest.amounts)
        errors = jax.tree.map(jnp.add, so_far.errors, latest.errors)
        errors = errors._replace(last_slopes=latest.errors.last_slopes)
        return _Steps(states=latest.states, amounts=amounts, errors=errors)

    zero_states = [jnp.zeros(state.shape) for state in states]
    no_amounts = zero_amounts(rates, states, begin)
    no_errors = _NOT_ESTIMATED
    if scheme.estimate_error:
        no_errors = _Errors(states=zero_states, amounts=no_amounts, last_slopes=zero_states)
    return jax.lax.fori_loop(0, count, add_step, _Steps(states=states, amounts=no_amounts, errors=no_errors))


def zero_amounts(rates: Rates, states: Blocks, time: Scalar) -> Blocks:
    """Return zeros in the shape of the flows."""
    _, flows = jax.eval_shape(rates, time, states)
    return [jnp.zeros(flow.shape) for flow in flows]


def _runge_kutta_step(rates: Rates, states: Blocks, time: Scalar, step: Scalar, scheme: _Scheme) -> _Steps:
    """Take one step of an explicit method.

    The tableau is unrolled by hand, because diffrax's `Tsit5.step` takes twice as long on a small system.
    """
    tableau = scheme.tableau
    slopes, flows = rates(time, states)
    slopes_by_stage = [slopes]
    flows_by_stage = [flows]
    for stage, (weights, fraction) in enumerate(zip(tableau.a_lower, tableau.c, strict=True), start=1):
        changes = _weighted_sum(weights, slopes_by_stage, step)
        new_states = [state + change for state, change in zip(states, changes, strict=True)]
        # The last stage is at the step's result, and its rates serve only the error estimate.
        if scheme.estimate_error or stage < len(tableau.c):
            slopes, flows = rates(time + float(fraction) * step, new_states)
            slopes_by_stage.append(slopes)
            flows_by_stage.append(flows)

    errors = _NOT_ESTIMATED
    if scheme.estimate_error:
        errors = _Errors(
            states=[abs(error) for error in _weighted_sum(tableau.b_error, slopes_by_stage, step)],
            amounts=[abs(error) for error in _weighted_sum(tableau.b_error, flows_by_stage, step)],
            last_slopes=slopes_by_stage[-1],
        )
    amounts = _weighted_sum(tableau.a_lower[-1], flows_by_stage, step)
    return _Steps(states=new_states, amounts=amounts, errors=errors)


def _weighted_sum(weights: Any, rates_by_stage: list[Blocks], step: Scalar) -> Blocks:
    """Return, for each block, `step` times the weighted sum of its rates over the stages."""
    # Weights of 0 are left out here. The compiler would keep their products, in case the other factor is not finite.
    scaled_weights = {stage: float(weight) * step for stage, weight in enumerate(weights) if weight}
    terms_by_block = [
        [weight * block_rates[stage] for stage, weight in scaled_weights.items()]
        for block_rates in zip(*rates_by_stage, strict=True)
    ]
    return [sum(terms[1:], start=terms[0]) for terms in terms_by_block]
