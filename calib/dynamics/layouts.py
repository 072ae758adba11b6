"""Lay out a model's states and flows for the solver: as scalars, or in a large model as a few vectors.

Scalars stay in registers, so they are by far the fastest for a few states. But their compiled code grows with the
model. Either way, the solver sees a list of arrays, which are called blocks.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from calib.dynamics import safe_math
from calib.dynamics.rates import initial_states, net_change, split_rates
from calib.dynamics.vectors import Plan, VectorsById, run
from calib.expressions.evaluate import Values, define
from calib.expressions.expression import PHASE_TIME, TIME, ZERO, Call, Expression, Name, Phases, call, names, walk
from calib.model.system import Dynamics

Blocks = list[Array]
"""States or flows, with each array holding either one of them or a vector of them."""
Field = Callable[[Any, Any, Blocks], tuple[Blocks, Blocks]]
"""The vector field. It takes one step's inputs, the time and the states, and returns the net changes and the rates."""

_MAX_SCALAR_OPERATIONS = 100
"""A model with more operations and flows than this in each step is laid out as vectors."""


class Layout(Protocol):
    """The translation between a model's named states and flows, and the solver's blocks."""

    states: list[list[str]]
    flows: list[list[str]]
    """The names in each block of states, and of flows."""

    def start(self, values: Values, t0: Any) -> Blocks:
        """Return the initial states."""

    def stage(self, values: Values) -> tuple[Any, Field]:
        """Evaluate what is known before the loop. Return the inputs that vary by step, and the vector field."""

    def named(self, states: Blocks, flows: Blocks) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the states and the flows by name, from blocks whose first axis is time. `flows` may be empty."""


@functools.lru_cache(maxsize=64)
def layout_of(dynamics: Dynamics) -> Layout:
    """Choose a model's layout from the amount of work in each step."""
    operations = len(dynamics.flows)
    for _, tree in split_rates(dynamics).in_loop:
        operations += sum(isinstance(node, Call | Phases) for node in walk(tree))
    return Scalars(dynamics) if operations <= _MAX_SCALAR_OPERATIONS else Vectors(dynamics)


class Scalars:
    """The `Layout` in which each state and each flow is a block of its own."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.flow_names = [flow.name for flow in dynamics.flows]
        self.states = [[name] for name in dynamics.states]
        self.flows = [[name] for name in self.flow_names]

    def start(self, values: Values, t0: Any) -> Blocks:
        """Return the initial states."""
        return initial_states(self.dynamics, values, t0, safe_math)

    def stage(self, values: Values) -> tuple[Any, Field]:
        """Return the inputs that vary by step, keyed by name, and the vector field."""
        before_loop, in_loop = split_rates(self.dynamics)
        known = define(before_loop, values, safe_math)
        used_in_loop = [*names(*(tree for _, tree in in_loop)), *self.flow_names]
        inputs_by_step = {name: known[name] for name in used_in_loop if name in known and jnp.ndim(known[name])}

        def field(inputs: Values, time: Any, states: Blocks) -> tuple[Blocks, Blocks]:
            states_by_name = dict(zip(self.dynamics.states, states, strict=True))
            evaluated = define(in_loop, {**known, TIME: time, **inputs, **states_by_name}, safe_math)
            rates = [evaluated[flow] for flow in self.flow_names]
            return net_change(self.dynamics, rates), rates

        return inputs_by_step, field

    def named(self, states: Blocks, flows: Blocks) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the states and the flows by name."""
        states_by_name = dict(zip(self.dynamics.states, states, strict=True))
        flows_by_name = dict(zip(self.flow_names, flows, strict=False))
        return states_by_name, flows_by_name


class Vectors:
    """The `Layout` in which states whose equations have the same form share a block, and so do such flows."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.discrete = dynamics.discrete
        before_loop, in_loop = split_rates(dynamics)
        definitions = (*before_loop, *in_loop)
        changes = {state: _net_change_expression(dynamics, state) for state in dynamics.states}
        rates = {flow.name: Name(flow.name) for flow in dynamics.flows}
        time_blocks = [] if dynamics.discrete else [[TIME]]

        # A first plan, with all states in one vector, serves only to find which states are alike.
        ungrouped = Plan(definitions, [dynamics.states, *time_blocks])
        self.states = _group_by_pattern(changes, ungrouped)
        """The names in each block of states."""
        self.plan = Plan(definitions, [*self.states, *time_blocks])
        self.flows = _group_by_pattern(rates, self.plan)
        """The names in each block of flows."""
        self.rate_ids = _plan_blocks(self.plan, rates, self.flows)
        self.change_ids = _plan_blocks(self.plan, changes, self.states)

        self.initial_plan = Plan(dynamics.initial)
        initial = {state: Name(state) for state in dynamics.states}
        self.initial_ids = _plan_blocks(self.initial_plan, initial, self.states)

    def start(self, values: Values, t0: Any) -> Blocks:
        """Return the initial states."""
        vectors = run(self.initial_plan.before_loop, {}, {**values, TIME: t0, PHASE_TIME: t0}, safe_math)
        return _as_blocks(vectors, self.initial_ids, self.states)

    def stage(self, values: Values) -> tuple[Any, Field]:
        """Return the inputs that vary by step, keyed by the vectors' ids, and the vector field."""
        known = run(self.plan.before_loop, {}, values, safe_math)
        operands = [operand for step in self.plan.in_loop for operand in step.operands]
        used_in_loop = [*operands, *self.rate_ids, *self.change_ids]
        inputs_by_step = {used: known[used] for used in used_in_loop if used in known and known[used].ndim > 1}

        def field(inputs: VectorsById, time: Any, states: Blocks) -> tuple[Blocks, Blocks]:
            given = states if self.discrete else [*states, jnp.reshape(time, 1)]
            vectors = run(self.plan.in_loop, {**known, **inputs, **dict(enumerate(given))}, {}, safe_math)
            changes = _as_blocks(vectors, self.change_ids, self.states)
            rates = _as_blocks(vectors, self.rate_ids, self.flows)
            return changes, rates

        return inputs_by_step, field

    def named(self, states: Blocks, flows: Blocks) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the states and the flows by name."""
        return _columns_by_name(self.states, states), _columns_by_name(self.flows, flows)


def _net_change_expression(dynamics: Dynamics, state: str) -> Expression:
    """Return the expression for a state's inflows minus its outflows."""
    inflows = [Name(flow.name) for flow in dynamics.flows if flow.target == state]
    outflows = [Name(flow.name) for flow in dynamics.flows if flow.source == state]
    if inflows and outflows:
        return call("-", _balanced_sum(inflows), _balanced_sum(outflows))
    if outflows:
        return call("negative", _balanced_sum(outflows))
    if inflows:
        return _balanced_sum(inflows)
    return ZERO


def _balanced_sum(terms: Sequence[Expression]) -> Expression:
    """Return the sum of the terms as a balanced tree, which stays shallow however many there are."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return call("+", _balanced_sum(terms[:half]), _balanced_sum(terms[half:]))


def _group_by_pattern(trees: Mapping[str, Expression], plan: Plan) -> list[list[str]]:
    """Group the names whose expressions have the same pattern."""
    blocks: dict[int, list[str]] = {}
    for name, tree in trees.items():
        blocks.setdefault(plan.pattern(tree), []).append(name)
    return list(blocks.values())


def _plan_blocks(plan: Plan, trees: Mapping[str, Expression], block_names: list[list[str]]) -> list[int]:
    """Plan a vector of the expressions of each block, and return the vectors' ids."""
    vector_ids = []
    for block in block_names:
        vector_ids.append(plan.vector([trees[name] for name in block]))
    return vector_ids


def _as_blocks(vectors: VectorsById, vector_ids: list[int], block_names: list[list[str]]) -> Blocks:
    """Return the chosen vectors, each broadcast to the full length of its block."""
    pairs = zip(vector_ids, block_names, strict=True)
    return [jnp.broadcast_to(vectors[vector_id], len(block)) for vector_id, block in pairs]


def _columns_by_name(block_names: list[list[str]], blocks: Blocks) -> dict[str, Array]:
    """Split blocks whose first axis is time into one series for each name."""
    columns = {}
    for block, array in zip(block_names, blocks, strict=False):
        for index, name in enumerate(block):
            columns[name] = array[:, index]
    return columns
