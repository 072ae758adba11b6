"""Convert a schedule's `walk` to an expression in time, and create the walk's parameters.

The walk moves on an unconstrained scale, which its bounds decide: linear with none, log with one, and logit with two.
"""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import NamedTuple

from calib.config import schema
from calib.config.fields import Value
from calib.errors import InputError, quoted
from calib.expressions.expression import ONE, ZERO, Expression, Name, call
from calib.model.priors import Prior, tighter
from calib.model.symbols import Check, Layer, Symbol, Symbols, as_written, look_up, lookup_name, read_value

WALK_PARAMETERS = ("start", "step", "towards")
"""The keys of `walk` that become parameters, each named `SCHEDULE_KEY`."""

_DEFAULT_STEP_PRIOR = "halfnormal(0.15)"


class RandomWalk(NamedTuple):
    """A `walk` table, converted to symbols."""

    value: Expression
    """The walk's value over time."""
    template: Symbol
    """The schedule's description and bounds, including those that the walk's scale adds."""
    symbols: dict[str, Symbol]
    """The parameters and look-ups that `value` uses."""
    checks: tuple[Check, ...]


def path_name(schedule: str) -> str:
    """Return the name under which the engine supplies a walk's path. It starts at 0, in units of the step size."""
    return f"@path({schedule})"


def memory_name(schedule: str) -> str:
    """Return the name under which the engine supplies how much of a walk's initial distance from `towards` remains."""
    return f"@memory({schedule})"


def steps_name(schedule: str) -> str:
    """Return the name of a walk's fitted steps in a set of draws. They are in units of the step size."""
    return f"steps({schedule})"


def step_name(schedule: str) -> str:
    """Return the name of the parameter that is a walk's step size."""
    return f"{schedule}_step"


def has_walk(schedule: str, symbol_names: Container[str]) -> bool:
    """Return whether a table of symbols includes the path of a walk for this schedule."""
    return lookup_name(path_name(schedule)) in symbol_names


def walks_in_use(layers: Iterable[dict[str, schema.Schedule]], used: Container[str]) -> dict[str, schema.Walk]:
    """Return the walks in `layers` of schedules that no later layer or parameter has replaced."""
    tables: dict[str, schema.Schedule] = {}
    for layer in layers:
        tables.update(layer)
    return {name: table.walk for name, table in tables.items() if table.walk and has_walk(name, used)}


def read_walk(name: str, walk: schema.Walk, origin: str, template: Symbol, discrete: bool, layer: Layer) -> RandomWalk:
    """Convert the walk of the schedule `name` to symbols.

    `template` gives the schedule's bounds and description, and the default for the walk's start.
    """
    template = _with_bounds_for_scale(template, walk.scale, f"{origin} walk.scale")
    _check_keys(name, walk, origin, template)
    description = template.about or name
    symbols: dict[str, Symbol] = {}

    def add_parameter(key: str, written: Value | None, parameter: Symbol) -> Name:
        if written is not None:
            key_origin = f"{origin} walk.{key} = {quoted(written)}"
            value = read_value(written, key_origin)
            parameter = replace(parameter, value=value, origin=key_origin, layer=layer, written=as_written(written))
        symbols[f"{name}_{key}"] = parameter
        return Name(f"{name}_{key}")

    def add_lookup(table: str) -> Name:
        symbols[lookup_name(table)] = Symbol("parameter", look_up(table, discrete=discrete), origin)
        return Name(lookup_name(table))

    start = add_parameter("start", walk.start, replace(template, about=f"{description}, at the start", symbol=""))
    step_template = Symbol("parameter", None, origin, lower=ZERO, about=f"typical step of the random walk of {name}")
    step_size = add_parameter("step", _DEFAULT_STEP_PRIOR if walk.step is None else walk.step, step_template)

    # The walk's mean on the unconstrained scale: its start, or a decay from there to the long-run value.
    mean = _unconstrain(start, template)
    if walk.towards is not None:
        towards_template = replace(template, about=f"{description}, in the long run", symbol="")
        towards = add_parameter("towards", walk.towards, towards_template)
        long_run = _unconstrain(towards, template)
        remaining_distance = call("*", call("-", mean, long_run), add_lookup(memory_name(name)))
        mean = call("+", long_run, remaining_distance)

    deviation = call("*", step_size, add_lookup(path_name(name)))
    value = _constrain(call("+", mean, deviation), template)
    return RandomWalk(value, template, symbols, _inside_bounds_checks(name, template, symbols))


def _check_keys(name: str, walk: schema.Walk, origin: str, template: Symbol) -> None:
    """Raise an error if the walk lacks a key that it needs."""
    if not template.bounds and walk.step is None:
        raise InputError(
            f"{origin} walk: {name} has no bounds, so it would walk on the linear scale, where no default step size "
            'makes sense. Give step = "halfnormal(...)", or scale = "log" or "logit".'
        )
    if walk.towards is not None and not (walk.reversion or walk.reversion_ahead):
        raise InputError(
            f"{origin} walk.towards: this needs reversion, the proportion of the distance that each step closes. "
            "Add walk.reversion, or remove walk.towards."
        )


def _inside_bounds_checks(name: str, template: Symbol, symbols: Symbols) -> tuple[Check, ...]:
    """Require `start` and `towards` to lie strictly inside the bounds.

    On the walk's scale a bound is infinitely far away, so a walk could never leave it.
    """
    checks = []
    for parameter in (f"{name}_start", f"{name}_towards"):
        symbol = symbols.get(parameter)
        if symbol is None or isinstance(symbol.value, Prior):
            continue
        message = f"{symbol.origin}: a walk cannot start from, or tend to, a bound of {name}."
        if template.lower is not None:
            checks.append(Check(call(">", Name(parameter), template.lower), message))
        if template.upper is not None:
            checks.append(Check(call("<", Name(parameter), template.upper), message))
    return tuple(checks)


def _with_bounds_for_scale(template: Symbol, scale: str | None, origin: str) -> Symbol:
    """Add the bounds that a requested scale needs, since it is the bounds that decide the scale."""
    if scale is None:
        return template
    if scale == "logit":
        return replace(template, lower=template.lower or ZERO, upper=template.upper or ONE)
    if template.upper is not None:
        raise InputError(f'{origin}: on the log scale, a walk would pass its upper bound. Set scale = "logit".')
    return replace(template, lower=tighter("max", template.lower, ZERO))


def _unconstrain(value: Expression, template: Symbol) -> Expression:
    """Map a value within the template's bounds to the unconstrained scale."""
    lower = template.lower
    upper = template.upper
    if lower is not None and upper is not None:
        odds = call("/", call("-", value, lower), call("-", upper, value))
        return call("log", odds)
    if lower is not None:
        return call("log", call("-", value, lower))
    if upper is not None:
        return call("log", call("-", upper, value))
    return value


def _constrain(unconstrained: Expression, template: Symbol) -> Expression:
    """Map a value on the unconstrained scale to within the template's bounds. This inverts `_unconstrain`."""
    lower = template.lower
    upper = template.upper
    if lower is not None and upper is not None:
        width = call("-", upper, lower)
        return call("+", lower, call("*", width, call("logistic", unconstrained)))
    if lower is not None:
        return call("+", lower, call("exp", unconstrained))
    if upper is not None:
        return call("-", upper, call("exp", unconstrained))
    return unconstrained
