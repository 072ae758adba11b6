"""Read the distributions of delays: a series' own, and those under `[delays]`.

An entry of `[delays]` comes from three layers: the model file, the run's `disease`, and the run file.
"""

import math
from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from calib import limits
from calib.config import schema
from calib.config.diseases import Disease, disease_name, diseases
from calib.config.files import key_location
from calib.errors import InputError, quoted, suggest
from calib.expressions.expression import ONE, ZERO, Name, Number, call
from calib.model.layers import RunFiles, origin_of
from calib.model.symbols import Check, Layer, Symbol, Symbols, as_written, check_name, read_value

_LONGEST_ESTIMATED_DELAY = 120
"""The default for `longest`, in days, if the delay is estimated."""
_ESTIMATED_LEAD_DIVISOR = 3
"""An estimated delay's lead is `longest` divided by this."""

# Points in the tail of a fixed delay, in standard deviations past its mean.
_SDS_THAT_MUST_FIT = 3
_SDS_OF_LEAD = 4
_SDS_BEFORE_TRUNCATION = 8

_TRUNCATION_MULTIPLE = 16
"""A fixed delay's `longest` is rounded up to a multiple of this, so that a small edit reuses the compiled code."""
_PMF_TOLERANCE = 0.02
"""Probabilities that were rounded may sum to this much more or less than 1."""

_DISTRIBUTION_KEYS = ("distribution", "mean", "sd", "pmf", "longest")


@dataclass(frozen=True)
class Delay:
    """The distribution of a delay, in whole days."""

    distribution: str
    """Either "gamma", "lognormal" or "pmf"."""
    mean: str
    """The name of the parameter that holds the mean."""
    sd: str
    """The name of the parameter that holds the standard deviation."""
    longest: int
    """The distribution is truncated at this many days."""
    lead: int = field(compare=False)
    """The number of days within which nearly all of the delays end."""
    pmf: tuple[float, ...] = ()
    """The probability of each day from 0 to `longest`, if those are given."""
    same_day: bool = True
    """Whether it can be 0 days."""


def read_delay(
    name: str, table: schema.Delay, origin: str, about: str, *, same_day: bool = True, may_change: bool = False
) -> tuple[Delay, dict[str, Symbol]]:
    """Return a delay, and its parameters `NAME_mean` and `NAME_sd`.

    `about` completes "mean days ...". `may_change` says that another file sets one of those parameters.
    """
    mean_name = f"{name}_mean"
    sd_name = f"{name}_sd"
    if table.pmf is not None:
        pmf = _checked_pmf(table, origin, same_day=same_day)
        days = np.arange(len(pmf))
        mean = float(days @ pmf)
        table = schema.Delay(mean=mean, sd=math.sqrt((days - mean) ** 2 @ pmf))
        delay = Delay("pmf", mean_name, sd_name, longest=len(pmf) - 1, lead=len(pmf) - 1, pmf=pmf, same_day=same_day)
    else:
        longest, lead = _longest_and_lead(table, origin, may_change=may_change)
        delay = Delay(table.distribution, mean_name, sd_name, longest=longest, lead=lead, same_day=same_day)

    symbols = {}
    for parameter, key, lower, description in (
        (mean_name, "mean", ZERO if same_day else ONE, f"mean days {about}"),
        (sd_name, "sd", ZERO, f"sd of the days {about}"),
    ):
        written = getattr(table, key)
        key_origin = f"{origin}.{key} = {quoted(written)}"
        value = read_value(written, key_origin)
        shown = f"{written:.3g}" if delay.pmf else as_written(written)
        symbols[parameter] = Symbol("parameter", value, key_origin, lower=lower, about=description, written=shown)
    return delay, symbols


def _checked_pmf(table: schema.Delay, origin: str, *, same_day: bool) -> tuple[float, ...]:
    """Return the probabilities, scaled to sum to exactly 1."""
    assert table.pmf is not None
    others = [key for key in _DISTRIBUTION_KEYS if key != "pmf" and key in table.model_fields_set]
    if others:
        raise InputError(f"{origin}: a pmf gives the whole distribution, so {others[0]} has no meaning. Remove one.")
    total = math.fsum(table.pmf)
    if abs(total - 1) > _PMF_TOLERANCE:
        raise InputError(f"{origin}.pmf: these probabilities sum to {total:.4g}, and must sum to 1.")
    if table.pmf[0] and not same_day:
        raise InputError(
            f"{origin}.pmf: the first probability is that of 0 days, and this delay takes at least a day. "
            "If your list begins at 1 day, put a 0 in front of it."
        )
    return tuple(probability / total for probability in table.pmf)


def _longest_and_lead(table: schema.Delay, origin: str, *, may_change: bool) -> tuple[int, int]:
    for key in ("mean", "sd"):
        if getattr(table, key) is None:
            raise InputError(f"{origin}.{key} is missing. Give a mean and an sd, or a pmf.")
    if may_change or not (isinstance(table.mean, float) and isinstance(table.sd, float)):
        longest = table.longest or _LONGEST_ESTIMATED_DELAY
        return longest, longest // _ESTIMATED_LEAD_DIVISOR

    limit = table.longest or limits.DELAY_DAYS
    if not table.mean + _SDS_THAT_MUST_FIT * table.sd <= limit:
        raise InputError(_too_long(origin, limit))
    far_tail = max(table.mean + _SDS_BEFORE_TRUNCATION * table.sd, 1)
    longest = table.longest or _TRUNCATION_MULTIPLE * math.ceil(far_tail / _TRUNCATION_MULTIPLE)
    return longest, math.ceil(max(table.mean + _SDS_OF_LEAD * table.sd, 0))


def _too_long(origin: str, limit: int) -> str:
    key = origin.rpartition(" ")[2]
    return f"{origin}: much of it is longer than {limit} days. Shorten it, or raise {key}.longest."


class Entry(NamedTuple):
    """An entry of `[delays]`, after its layers have been merged."""

    table: schema.NamedDelay
    origin: str
    layer: Layer
    source: str = ""
    """The published estimate that it is, in words. It is empty unless it comes from the run's `disease`."""

    @property
    def has_values(self) -> bool:
        return not self.table.model_fields_set.isdisjoint(_DISTRIBUTION_KEYS)


class Delays:
    """A run's named delays, with a record of which of them are used."""

    def __init__(self, files: RunFiles) -> None:
        self._files = files
        self._entries = _merged_entries(files)
        self._delays: dict[str, Delay] = {}
        self.parameters: dict[str, Symbol] = {}
        """The mean and the standard deviation of each delay that has values."""
        self._used: set[str] = set()

        set_elsewhere = {*files.run.parameters, *files.priors}
        for name, entry in self._entries.items():
            check_name(name, entry.origin)
            if entry.has_values:
                parameters = {f"{name}_mean", f"{name}_sd"}
                if parameters & files.run.parameters.keys():
                    self._entries[name] = entry._replace(source="")
                may_change = bool(parameters & set_elsewhere)
                about = entry.table.about or f"of the delay {name}"
                self._delays[name], symbols = read_delay(
                    name, entry.table, entry.origin, about, same_day=entry.table.same_day, may_change=may_change
                )
                self.parameters |= {key: replace(symbol, layer=entry.layer) for key, symbol in symbols.items()}

    def use(self, name: str, origin: str) -> Delay:
        """Return the delay that an expression or a series refers to, at `origin`."""
        if name not in self._entries:
            raise InputError(f'{origin}: there is no delay "{name}" under [delays]. {suggest(name, self._entries)}')
        if name not in self._delays:
            raise InputError(self._why_no_values(name))
        self._used.add(name)
        return self._delays[name]

    def applied_to(self, symbols: Symbols) -> dict[str, Symbol]:
        """Return `symbols` with the conditions on the delays in use.

        A model may have a parameter in place of a delay, as `generation_time`. That is given the delay's mean.
        """
        applied = dict(symbols)
        for name, delay in self._delays.items():
            entry = self._entries[name]
            if name in self._files.model.parameters and name not in self._files.model.delays:
                self._check_is_set_once(name)
                mean = self.parameters[delay.mean]
                given = {"value": mean.value, "origin": mean.origin, "written": mean.written}
                applied[name] = replace(symbols[name], layer="run", **given)  # type: ignore[arg-type]
            if name in self._used:
                checks = _checks(delay, entry.origin, self.parameters)
                both = call("+", Name(delay.mean), Name(delay.sd))
                applied[f"delay({name})"] = Symbol("output", both, entry.origin, checks=checks)
        return applied

    def in_use(self, symbols: Container[str]) -> dict[str, Entry]:
        """Return the entries that affect a run with these symbols. Raise an error for any of the run's that do not."""
        run = self._files.run

        def is_used(name: str) -> bool:
            is_parameter = name in self._files.model.parameters and name in symbols and name not in run.parameters
            return is_parameter or any(f"{name}_{key}" in symbols for key in ("mean", "sd"))

        known = [*self._files.model.delays, *self._files.model.parameters]
        for name in run.delays:
            if name not in self._files.model.delays and not is_used(name):
                origin = key_location(self._files.run_name, "delays", name)
                raise InputError(f"{origin}: the model has no such delay, and nothing uses it. {suggest(name, known)}")

        entries = {name: entry for name, entry in self._entries.items() if entry.has_values and is_used(name)}
        disease = _disease_of(self._files)
        if disease and disease.delays.keys().isdisjoint([*known, *entries]):
            raise InputError(
                f"{origin_of(self._files.run_name, 'disease', value=run.disease)}: the model has no delay or parameter "
                f"named {' or '.join(disease.delays)}, so this would change nothing. Remove it."
            )
        return entries

    def _check_is_set_once(self, name: str) -> None:
        run = self._files.run
        if name in run.delays and name in run.parameters:
            origin = key_location(self._files.run_name, "delays", name)
            raise InputError(f'{origin}: "{name}" is under [parameters] too. Keep one of the two.')

    def _why_no_values(self, name: str) -> str:
        files = self._files
        table = self._entries[name].table
        problem = f'{files.run_name}: the delay "{name}"{f" (days {table.about})" if table.about else ""} is not given.'
        advice = f"Under [delays], add {name} = {{ mean = ..., sd = ... }}"
        if table.same_day:
            advice += f", or {name} = {{ pmf = [1] }} for no delay"
        if disease := _disease_of(files):
            return f"{problem} There is no published value for {disease.title} here. {advice}."
        having_it = [key for key, disease in diseases().items() if name in disease.delays]
        if having_it:
            advice += f'. Or add disease = "..." at the top of the file, with one of {", ".join(having_it)}'
        return f"{problem} {advice}."


def _disease_of(files: RunFiles) -> Disease | None:
    written = files.run.disease
    if written is None:
        return None
    return diseases()[disease_name(written, origin_of(files.run_name, "disease", value=written))]


def _merged_entries(files: RunFiles) -> dict[str, Entry]:
    entries = {
        name: Entry(table, key_location(files.model_name, "delays", name), "default")
        for name, table in files.model.delays.items()
    }
    if disease := _disease_of(files):
        for name, published in disease.delays.items():
            origin = f"{origin_of(files.run_name, 'disease', value=files.run.disease)}: {name}"
            source = f"the {published.measured or 'incubation period'} of {disease.title}, from {published.source}"
            keys = {key: getattr(published, key) for key in ("distribution", "mean", "sd")}
            entries[name] = Entry(_overlaid(entries.get(name), keys), origin, "run", source)
    for name, table in files.run.delays.items():
        keys = {key: getattr(table, key) for key in table.model_fields_set}
        entries[name] = Entry(_overlaid(entries.get(name), keys), key_location(files.run_name, "delays", name), "run")
    return entries


def _overlaid(earlier: Entry | None, keys: dict[str, object]) -> schema.NamedDelay:
    """Return a table with these keys, and the earlier layer's others.

    A pmf, or a mean with an sd, is a whole distribution. It takes nothing from the earlier one.
    """
    kept = {key: getattr(earlier.table, key) for key in earlier.table.model_fields_set} if earlier else {}
    if "pmf" in keys or "pmf" in kept or {"mean", "sd"} <= keys.keys():
        kept = {key: value for key, value in kept.items() if key not in _DISTRIBUTION_KEYS}
    return schema.NamedDelay.model_validate(kept | keys)


def _checks(delay: Delay, origin: str, parameters: Symbols) -> tuple[Check, ...]:
    """Return the conditions that a delay's parameters must meet, whichever file or scenario sets them."""
    mean = Name(delay.mean)
    sd = Name(delay.sd)
    if delay.pmf:
        message = f"{origin}: this delay is a pmf, so its mean and its sd cannot be set. Change the pmf."
        values = [parameters[name].value for name in (delay.mean, delay.sd)]
        return tuple(
            Check(call("==", name, value), message)
            for name, value in zip((mean, sd), values, strict=True)
            if isinstance(value, Number)
        )
    shortest = 0 if delay.same_day else 1
    tail = call("+", mean, call("*", _SDS_THAT_MUST_FIT, sd))
    return (
        Check(call(">", mean, shortest), f"{origin}.mean: this must be above {shortest}."),
        Check(call("<=", tail, delay.longest), _too_long(origin, delay.longest)),
    )
