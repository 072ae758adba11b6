"""Present a posterior that has several modes: a sentence for the first screen, and the estimates side by side."""

from typing import NamedTuple

from calib.report.estimates import Estimate, is_internal, median_and_interval, summary_rows
from calib.results.result import Result

_MAX_NAMED = 2
"""The most quantities that the sentence names."""


class ModeRow(NamedTuple):
    """One quantity's estimates in each mode."""

    name: str
    estimates: list[Estimate]
    separation: str
    """It is empty unless the quantity tells the modes apart."""


def sentences(result: Result) -> list[str]:
    """Say in lay words that there are several modes, and how they differ. With one mode, say nothing."""
    modes = result.record["modes"]
    if modes is None:
        return []
    shares = _joined([percentage(mode["share"]) for mode in modes["shares"]], "and")
    finding = f"The data allow {len(modes['shares'])} separate explanations (modes), with probabilities {shares}"
    differences = [_difference(result, name) for name in telling_names(result)[:_MAX_NAMED]]
    if differences:
        finding += f": {', and '.join(differences)}"
    return [f"{finding}. An overall estimate mixes them, and may be a value that none of them supports."]


def telling_names(result: Result) -> list[str]:
    """Return the estimated parameters that tell the modes apart or, if none does, the other quantities that do."""
    names = list(_separations(result))
    return [name for name in names if result.record["quantities"][name]["estimated"]] or names


def rows(result: Result) -> list[ModeRow]:
    """Return a row for each quantity of the summary, beginning with those that best tell the modes apart."""
    estimates: dict[str, list[Estimate]] = {}
    for row in result.modes.to_dict("records"):
        estimates.setdefault(row["name"], []).append(median_and_interval(result, row))

    separating = [ModeRow(name, estimates[name], f"{value:.2f}") for name, value in _separations(result).items()]
    shown = {row.name for row in separating}
    others = [ModeRow(row.name, estimates[row.name], "") for row in summary_rows(result) if row.name not in shown]
    return separating + others


def percentage(share: float) -> str:
    """Format a mode's share. It is never rounded to 0% or 100%, which would deny that there are several."""
    if share < 0.01:
        return "under 1%"
    return "over 99%" if share > 0.99 else f"{share:.0%}"


def _separations(result: Result) -> dict[str, float]:
    """Return the separation of each quantity that tells the modes apart and that the report shows, the best first."""
    modes = result.record["modes"]
    return {
        quantity["name"]: quantity["separation"]
        for quantity in (modes["separating"] if modes else [])
        if not is_internal(result, quantity["name"])
    }


def _difference(result: Result, name: str) -> str:
    """Give a quantity's median in each mode."""
    by_mode = result.modes[result.modes.name == name].to_dict("records")
    medians = [median_and_interval(result, row).median for row in by_mode]
    return f"{name} is about {_joined(medians, 'or')}"


def _joined(words: list[str], conjunction: str) -> str:
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"
