"""Build a scenario's symbols around the baseline, which is the fitted model with no scenario applied.

A scenario holds a copy of the baseline's parameters and schedules, named `baseline(x)`. If it has a `from`, its changed
values follow those copies until then.
"""

from dataclasses import replace

from calib.errors import InputError
from calib.expressions.expression import REDUCTIONS, Call, Expression, Name, rewrite, substitute
from calib.model.priors import Prior
from calib.model.schedules import phases
from calib.model.symbols import Extent, Extents, Symbol, Symbols, classify, reachable
from calib.model.walks import has_walk

BASELINE = "baseline"


def baseline_name(name: str) -> str:
    """Return the name under which a scenario holds the baseline's value of `name`."""
    return f"{BASELINE}({name})"


def switched_name(name: str) -> str:
    """Return the name of the series that has the baseline's value of `name` until `from`, and the scenario's after."""
    return f"switched({name})"


def has_baseline_copy(symbol: Symbol, extent: Extent) -> bool:
    """Return whether a scenario can hold the baseline's value of a symbol, which needs no trajectory of its own."""
    return extent.constant or symbol.role in ("parameter", "schedule")


def unchanged_scenario(fitted: Symbols, extents: Extents) -> dict[str, Symbol]:
    """Return the symbols of the scenario that changes nothing.

    Estimated parameters take their values from the fit. Parameters that are derived from others are recomputed.
    """
    copied = [name for name, symbol in fitted.items() if has_baseline_copy(symbol, extents[name])]
    # The outputs that they use are copied too. Otherwise a scenario's changes would reach the baseline's schedules.
    used = reachable(copied, lambda name: fitted[name].uses_after_start)
    copied += [name for name, symbol in fitted.items() if name in used and symbol.role == "output" and symbol.uses]
    copies = {name: Name(baseline_name(name)) for name in copied}

    symbols = dict(fitted)
    for name, copy in copies.items():
        symbol = fitted[name]
        if extents[name].constant:
            symbols[copy.name] = Symbol("given", None, symbol.origin)
        else:
            symbols[copy.name] = replace(symbol, value=substitute(symbol.expression, copies), checks=())
        if isinstance(symbol.value, Prior) or symbol.role == "given":
            symbols[name] = replace(symbol, role="parameter", value=copy, checks=())
    return symbols


def switch_at(
    time: Expression, symbols: Symbols, changed: set[str], baseline_extents: Extents, *, discrete: bool
) -> dict[str, Symbol]:
    """Make the `changed` symbols, and those derived from them, keep the baseline's values until `time`.

    An affected series switches in place. An affected constant keeps its new value, so that scalar outputs such as R0
    describe the scenario. It gets a second symbol, `switched(x)`, which the model's series use instead.
    """
    extents = classify(symbols)
    _check_not_initial_only(symbols, changed, extents)
    affected = _affected_names(symbols, changed, extents, baseline_extents)
    _check_not_walk_parameters(symbols, changed, affected)
    _check_not_convolved(symbols, affected)

    baseline_copies = {name: Name(baseline_name(name)) for name in affected}
    switches = {name: Name(switched_name(name)) for name in affected if extents[name].constant}

    result = dict(symbols)
    for name, symbol in symbols.items():
        if name in switches:
            switch = phases([baseline_copies[name], Name(name)], [time], discrete=discrete)
            result[switched_name(name)] = Symbol("schedule", switch, symbol.origin, layer=symbol.layer)
        elif name in affected:
            switch = phases([baseline_copies[name], symbol.expression], [time], discrete=discrete)
            result[name] = replace(symbol, value=switch)
        elif symbol.role == "state":
            result[name] = replace(symbol, value=substitute(symbol.expression, baseline_copies))
        elif symbol.role in ("flow", "output"):
            # What is a series in the baseline stays one, even if the new values alone would make it constant.
            is_series = extents[name].varies or baseline_extents[name].varies
            result[name] = replace(symbol, value=_use_switches(symbol.expression, switches, is_series=is_series))
    return result


def _affected_names(symbols: Symbols, changed: set[str], extents: Extents, baseline_extents: Extents) -> list[str]:
    """Return the changed names, and those with a baseline copy that are derived from them."""
    affected: list[str] = []
    for name in extents:  # Each name comes after those that it uses.
        symbol = symbols[name]
        has_copy = name in baseline_extents and has_baseline_copy(symbol, baseline_extents[name])
        if name in changed or (has_copy and not set(symbol.uses).isdisjoint(affected)):
            affected.append(name)
    return affected


def _use_switches(expression: Expression, switches: dict[str, Name], *, is_series: bool) -> Expression:
    """Replace constants with their `switches`, in those parts of an expression that are evaluated over time.

    The first argument of a reduction such as `peak` is always evaluated over time, and its other arguments never are.
    """

    def in_scalar(node: Expression) -> Expression | None:
        if not isinstance(node, Call) or node.function not in REDUCTIONS:
            return None
        series, *scalars = node.args
        args = [rewrite(series, in_series)]
        args += [rewrite(scalar, in_scalar) for scalar in scalars]
        return Call(node.function, tuple(args))

    def in_series(node: Expression) -> Expression | None:
        return switches.get(node.name) if isinstance(node, Name) else in_scalar(node)

    return rewrite(expression, in_series if is_series else in_scalar)


def _check_not_walk_parameters(symbols: Symbols, changed: set[str], affected: list[str]) -> None:
    """Refuse to change a random walk's parameters from a date on.

    The walk would jump on that day, to where it would be if it had had the new value from the start.
    """
    for name in affected:
        walk, _, key = name.rpartition("_")
        shapes_walk = key == "step" or (key in ("start", "towards") and name in changed)
        if shapes_walk and has_walk(walk, symbols) and walk not in changed:
            raise InputError(
                f'{symbols[name].origin}: "{name}" shapes the whole walk of {walk}, so it cannot change from a date '
                f'on. Change {walk} itself, as in {walk} = "0.8 * baseline({walk})", or remove `from`.'
            )


def _check_not_convolved(symbols: Symbols, affected: list[str]) -> None:
    """Refuse to change the delay of a convolution from a date on. It has one distribution for the whole run."""
    for symbol in symbols.values():
        for name in set(affected).intersection(symbol.delay_parameters):
            raise InputError(
                f'{symbols[name].origin}: "{name}" shapes a delay that the model convolves with, so it cannot change '
                "from a date on. Remove it, or remove `from`."
            )


def _check_not_initial_only(symbols: Symbols, changed: set[str], extents: Extents) -> None:
    """Refuse to change a parameter from a date on if it only sets an initial state, since nothing would change."""

    def uses(name: str) -> list[str]:
        return symbols[name].uses_after_start

    series = [name for name in symbols if extents[name].varies]
    used_over_time = reachable(series, uses)

    in_initial_values = []
    for symbol in symbols.values():
        if symbol.role == "state":
            in_initial_values += symbol.uses
    used_at_start = reachable(in_initial_values, uses)

    without_effect = changed & (used_at_start - used_over_time)
    if without_effect:
        name = min(without_effect)
        raise InputError(
            f'{symbols[name].origin}: "{name}" only sets an initial state, so it cannot change from a date on. '
            "Remove it, or remove `from`."
        )
