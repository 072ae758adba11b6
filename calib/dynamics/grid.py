"""Evaluate a model's states, flows and outputs on the grid of times, for one set of parameter values.

This is written in JAX, so the results have gradients. `paths` does the same for many draws in NumPy.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from calib.dynamics import safe_math
from calib.dynamics.rates import phase_time
from calib.dynamics.solve import Effort, Solver, solve
from calib.expressions.evaluate import Values, evaluate
from calib.expressions.expression import PHASE_TIME, TIME, Call, Definitions, Expression, Name, names, needed
from calib.model.system import Dynamics


class _LazyValues(dict[str, Any]):
    """A table of values that evaluates a definition when it is first looked up. A fit uses few of a large model's."""

    def __init__(self, definitions: Definitions, values: Values) -> None:
        super().__init__(values)
        self.definitions = definitions

    def __missing__(self, wanted: str) -> Any:
        for name, tree in needed(self.definitions, [wanted]):
            if name not in self:
                self[name] = evaluate(tree, self, safe_math)
        if wanted not in self:
            raise KeyError(wanted)
        return self[wanted]


def on_grid(
    dynamics: Dynamics,
    totals: Definitions,
    solver: Solver,
    values: Values,
    times: Float[Array, " time"],
    widths: Float[Array, " time"],
    effort: Effort | None = None,
    summed: Collection[str] | None = None,
) -> tuple[dict[str, Any], Callable[[Expression], Float[Array, " time"]]]:
    """Solve the model. Return the value of each name at `times`, and a function for the amount in each interval.

    `totals` are the outputs that use `total`, and `widths` are the lengths of the intervals that end at `times`.
    If `summed` is given, the function may be asked only for those names. That spares the solver the other flows.
    """
    wanted_flows = None if summed is None else {*summed, *names(*(tree for _, tree in totals))}
    solution = solve(dynamics, solver, values, times, effort, wanted_flows)
    states = solution.states
    flow_integrals = solution.moved
    if dynamics.jumps:
        # The solver also stopped at each jump, so it has more knots than the grid has times.
        states = {name: state[solution.last_knot] for name, state in states.items()}
        flow_integrals = {
            name: jax.ops.segment_sum(integral, solution.interval, num_segments=len(times), indices_are_sorted=True)
            for name, integral in flow_integrals.items()
        }

    previous_knots = solution.knots[jnp.maximum(solution.first_knot - 1, 0)]
    phase_times = phase_time(previous_knots, times, times, jnp)
    known = _LazyValues(dynamics.series, {**values, **states, TIME: times, PHASE_TIME: phase_times})

    def amounts(of: Expression) -> Array:
        """Return an ODE flow's integral over each interval. For anything else, multiply its end value by the width."""
        if isinstance(of, Name) and of.name in flow_integrals:
            return flow_integrals[of.name]
        return evaluate(of, known, safe_math) * widths

    for name, tree in totals:
        if isinstance(tree, Call) and tree.function == "total":
            known[name] = jnp.cumsum(amounts(tree.args[0]))
        else:
            known[name] = evaluate(tree, known, safe_math)
    return known, amounts
