"""Define `calib.Model`, with which a user writes a model in Python in place of a model file."""

import copy
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from calib import limits
from calib.errors import InputError
from calib.expressions import parser
from calib.expressions.expression import TIME
from calib.model.builder.arrays import Array, as_array, broadcast_shape, elementwise
from calib.model.builder.axes import Dimension
from calib.model.builder.tables import ModelTables
from calib.model.builder.terms import Term

Formula = Any
"""A number, a date, an array of numbers, or anything computed from a model's quantities."""
Setting = Any
"""A formula, or text as in a model file, such as a prior. An array takes one for all its elements, or a list."""


class Delay(NamedTuple):
    """A delay's name, with its mean and standard deviation for use in formulas."""

    name: str
    mean: Array
    sd: Array


class Model:
    """A compartmental model whose quantities may be arrays. Write its formulas as you would in NumPy.

    Each method that declares a quantity returns it, for use in later formulas.

    >>> model = Model("SI by age")
    >>> age = model.dimension("age", ["young", "old"])
    >>> beta = model.parameter("beta", lower=0)
    >>> S = model.state("S", age, initial=[600, 400])
    >>> I = model.state("I", age, initial=1)
    >>> contacts = np.array([[3, 1], [1, 2]])
    >>> infection = model.flow("infection", S, I, rate=beta * S * (contacts @ (I / (S + I))))

    Args:
        title: The model's name in the report.
        kind: "ode" for continuous time, or "recurrence" for discrete time, where a rate is the amount moved in a step.
        about: A short description for the report. The methods that declare quantities take one too.
        t0: The time of the initial states.
    """

    def __init__(
        self, title: str = "", *, kind: Literal["ode", "recurrence"] = "ode", about: str = "", t0: float | None = None
    ) -> None:
        self._header = {"title": title, "about": about, "kind": kind, "t0": t0}
        self._tables = ModelTables()
        self._dimensions: dict[str, Dimension] = {}
        self.t: Array = as_array(Term(TIME))
        """The time, for use in formulas."""
        self.population: Formula = None
        """The size of the population. If it is set, a state above it is reported as impossible. An array is summed."""

    def dimension(self, name: str, labels: Iterable[str | int]) -> Dimension:
        """Declare an axis along which quantities can vary, such as age group or region.

        The labels are converted to text. They may hold letters, digits, inner spaces and `_ . + - < > = '`.
        """
        if not isinstance(name, str) or not name.isidentifier() or name in self._dimensions:
            raise InputError(f"{name!r} cannot name a dimension. Use letters, digits and _, and each name once.")
        self._dimensions[name] = Dimension(name=name, labels=_checked_labels(name, labels))
        return self._dimensions[name]

    def parameter(
        self,
        name: str,
        *dimensions: Dimension,
        default: Setting = None,
        lower: Formula = None,
        upper: Formula = None,
        time: bool = False,
        about: str = "",
        symbol: str = "",
    ) -> Array:
        """Declare a parameter, or an array of parameters over `dimensions`.

        Args:
            default: Its value or prior if the run gives none: a number, a prior in quotes, a formula, or an array of
                these. Without a default, every run must give it a value or a prior.
            lower: Its lower bound.
            upper: Its upper bound.
            time: Whether it is a time, which is then also shown as a date.
            symbol: How the report writes its name.
        """
        values = {"default": default, "lower": lower, "upper": upper}
        return self._tables.declare("parameters", name, dimensions, values, about=about, time=time, symbol=symbol)

    def schedule(
        self,
        name: str,
        *dimensions: Dimension,
        values: Sequence[Setting] | None = None,
        changes: Sequence[Setting] = (),
        about: str = "",
        **keys: Any,
    ) -> Array:
        """Declare a value that changes over time, or an array of them over `dimensions`.

        Args:
            values: The value or prior in each phase.
            changes: When each phase after the first begins.
            keys: Other keys of a schedule in a model file: `prior`, `walk`, `column` and `sharpness`.
        """
        lists = {"values": values, "changes": changes}
        for key, items in lists.items():
            if items is not None and not _is_list(items):
                raise InputError(f'the schedule "{name}" takes a list as its {key}. Write {key}=[...].')
        other_keys = self._tables.file_value(keys)
        return self._tables.declare("schedules", name, dimensions, {}, lists, about=about, **other_keys)

    def delay(self, name: str, *, about: str = "", **keys: Any) -> Delay:
        """Declare the distribution of a delay, for `convolve` or for a series' `delay`.

        `keys` are those of an entry of `[delays]` in a model file, such as `mean` and `sd`, or `pmf`. Without them,
        every run must give the distribution.
        """
        if name in self._tables.entries["delays"]:
            raise InputError(f'the model has a delay "{name}" already. Choose another name.')
        self._tables.entries["delays"][name] = self._tables.file_value(keys) | ({"about": about} if about else {})
        return Delay(name, mean=as_array(Term(f"{name}_mean")), sd=as_array(Term(f"{name}_sd")))

    def convolve(self, value: Formula, delay: Delay, before: Formula = None) -> Array:
        """Return the sum of the values on each day so far, weighted by a delay. The model must be a recurrence.

        `before` gives the values before the start, in terms of `model.t` and the parameters. By default they are 0.
        """
        if not isinstance(delay, Delay):
            raise InputError(f"convolve: {delay!r:.60} is not a delay. Pass what model.delay(...) returns.")
        history = () if before is None else (before,)
        return elementwise("convolve", value, as_array(Term(delay.name)), *history)

    def forward(self, name: str, *dimensions: Dimension) -> Array:
        """Refer to a quantity that is declared later, such as a flow whose rate convolves its own past."""
        return self._tables.reference(name, dimensions)

    def state(self, name: str, *dimensions: Dimension, initial: Formula = 0, about: str = "") -> Array:
        """Declare a compartment, or an array of compartments over `dimensions`, with its `initial` value."""
        return self._tables.declare("states", name, dimensions, {"value": as_array(initial)}, about=about)

    def flow(
        self, name: str, source: Array | None = None, target: Array | None = None, *, rate: Formula, about: str = ""
    ) -> Array:
        """Declare a flow that moves `rate` per day from `source` to `target`, element by element.

        Each end is a state or a part of one: ageing goes from `S[:-1]` to `S[1:]`. A flow with no `target` leaves the
        model, and one with no `source` enters it. A flow with neither moves no one, and only counts events.
        """
        ends = {key: end for key, end in (("from", source), ("to", target)) if end is not None}
        for end in ends.values():
            if not self._is_state(end):
                raise InputError(f'the flow "{name}" must join states or parts of states, and {end!r:.80} is not one.')

        rate = as_array(rate)
        if any(end.ndim for end in ends.values()):
            dimensions = self._infer_dimensions(name, list(ends.values()))
        else:
            # With scalar ends the rate gives the dimensions, as when several groups feed one state.
            dimensions = self._infer_dimensions(name, [rate])
        flow = self._tables.declare("flows", name, dimensions, {**ends, "rate": rate}, about=about, counts=not ends)

        for term in flow.terms.flat:
            entry = self._tables.entries["flows"][term.text]
            if ends and entry.get("from") == entry.get("to"):
                raise InputError(f"the flow {term.text} goes from {entry['to']} to itself. Join different states.")
        return flow

    def output(self, name: str, value: Formula, *dimensions: Dimension, time: bool = False, about: str = "") -> Array:
        """Declare a formula whose value is kept in the results.

        Give `dimensions` only if they cannot be inferred from `value`. With `time`, the value is also shown as a date.
        A plain sum of flows is itself a flow, and is integrated as one.
        """
        value = as_array(value)
        output_dimensions = dimensions or self._infer_dimensions(name, [value])
        if all(term.flows for term in value.terms.flat):
            return self._tables.declare("flows", name, output_dimensions, {"rate": value}, about=about, counts=True)
        return self._tables.declare("outputs", name, output_dimensions, {"value": value}, about=about, time=time)

    def observe(self, name: str, of: Array, **keys: Any) -> None:
        """Set the default observation model for a run's series of this name.

        The series measures `of`, summed over its elements. `keys` are those of an `[observe]` table in a model file,
        such as `kind`, `noise` (the error distribution), `fraction` (the ascertainment) and `delay`.
        """
        measured = as_array(of)
        total = measured.sum()
        if total.terms.item().text in self._tables.declared:
            measured_name = total.terms.item().text
        elif measured.formula.text in self._tables.declared:
            measured_name = measured.formula.text
        else:
            measured_name = f"{name}_expected"
            about = keys.get("label", "")
            # A formula made of flows counts events, so it must be integrated over each day as they are.
            if self._uses_flows(total.terms.item()) and keys.get("kind") != "current":
                self.flow(measured_name, rate=total, about=about)
            else:
                self.output(measured_name, total, about=about)
        if isinstance(keys.get("delay"), Delay):
            keys["delay"] = keys["delay"].name
        self._tables.entries["observe"][name] = {"of": measured_name, **self._tables.file_value(keys)}

    def coordinate(self, parameter: Array, combination: Formula) -> None:
        """Reparameterise the model, so that `combination` is sampled in place of `parameter`."""
        if not isinstance(parameter, Array):
            raise InputError(
                f"coordinate: {parameter!r:.60} is not a parameter. Pass what model.parameter(...) returns."
            )
        for element, formula in np.broadcast(parameter.terms, as_array(combination).terms):
            self._tables.entries["coordinates"][element.text] = self._tables.file_value(formula)

    def document(self) -> dict[str, Any]:
        """Return the model as the dictionary that reading an equivalent model file would give."""
        document: dict[str, Any] = dict(self._header)
        if self.population is not None:
            document["population"] = self._tables.file_value(as_array(self.population).sum())
        document |= self._tables.with_parts()
        return copy.deepcopy({key: value for key, value in document.items() if value not in (None, "", {})})

    def _is_state(self, value: Any) -> bool:
        """Return whether `value` is a state of this model, or a part of one."""
        states = self._tables.entries["states"]
        return isinstance(value, Array) and all(term.text in states for term in value.terms.flat)

    def _uses_flows(self, term: Term) -> bool:
        """Return whether a term, or one of its named parts, mentions a flow."""
        names = parser.NAME.findall(" ".join([term.text, *term.parts.values()]))
        return any(name in self._tables.entries["flows"] for name in names)

    def _infer_dimensions(self, name: str, arrays: Sequence[Array]) -> list[Dimension]:
        """Return the dimensions of a quantity that is computed from `arrays`.

        An axis without labels takes the model's only dimension of that length.
        """
        axes, shape = broadcast_shape(arrays)
        dimensions = []
        for axis, length in zip(axes, shape, strict=True):
            if axis and axis.name:
                dimensions.append(axis)
                continue
            candidates = [dimension for dimension in self._dimensions.values() if len(dimension) == length]
            if len(candidates) != 1:
                raise InputError(
                    f'"{name}" has an unlabelled axis of length {length}, and {len(candidates)} dimensions have that '
                    "length. Name its dimensions, as in model.output(name, value, age)."
                )
            dimensions.append(candidates[0])
        return dimensions


def _checked_labels(name: str, labels: Iterable[str | int]) -> tuple[str, ...]:
    """Check the labels of the dimension `name`, and return them as text."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f'the dimension "{name}" needs a list of labels, such as ["young", "old"] or range(5).')

    # Read only one label past the limit, because `labels` may be a huge range.
    texts = tuple(map(str, itertools.islice(labels, limits.ARRAY_ELEMENTS + 1)))
    if len(texts) > limits.ARRAY_ELEMENTS:
        raise InputError(f'the dimension "{name}" may have {limits.ARRAY_ELEMENTS:,} labels at most.')
    for label in texts:
        if not re.fullmatch(parser.LABEL, label):
            raise InputError(f"{label!r} cannot be a label. Use letters, digits, inner spaces and _ . + - < > = '.")
    if not texts or len(set(texts)) < len(texts):
        raise InputError(f'the dimension "{name}" needs at least one label, and each label once.')
    return texts


def _is_list(value: Any) -> bool:
    """Return whether `value` is an array with axes, or a sequence other than text."""
    if isinstance(value, str):
        return False
    return isinstance(value, Sequence) or np.ndim(value) > 0
