"""A scenario in one figure: so many times the baseline's cases."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from calib.analysis.simulate import Outcome
from calib.analysis.tables import NUMBER_QUANTILES, quantiles
from calib.series.study import Study


class Effect(NamedTuple):
    """The ratio to the baseline, draw by draw, with its median and its 95% interval."""

    label: str
    of: Literal["total", "level", "peak"]
    low: float
    median: float
    high: float


def ratio(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Equal values are in the ratio 1, also where both are 0."""
    with np.errstate(all="ignore"):
        return np.where(values == usual, 1.0, values / usual)


def headline_effects(study: Study, outcome: Outcome, baseline: Outcome) -> Iterator[Effect]:
    """For what the run observes or, in a simulation, for what its model expects to be observed."""
    run = study.run
    subjects = [(one.label, one.of, one.kind == "current") for one in run.observations] or [
        (one.label or name.replace("_", " "), one.of, one.kind == "current")
        for name, one in run.files.model.observe.items()
        if one.of is not None
    ]
    for label, of, is_level in subjects:
        if of not in baseline.series or of not in outcome.series:
            continue
        length = outcome.series[of].shape[1]
        both = np.array([outcome.series[of], baseline.series[of][:, :length]])
        if is_level or run.symbols[of].role == "state":
            yield _effect(label, "level", both[..., -1])
            yield _effect(label, "peak", both.max(axis=-1))
        else:
            # An ODE's flow has moved nothing at the start.
            first = int(run.symbols[of].role == "flow" and not study.clock.discrete)
            yield _effect(label, "total", both[..., first:] @ study.widths[first:length])


def _effect(label: str, of: Literal["total", "level", "peak"], both: np.ndarray) -> Effect:
    return Effect(label, of, *map(float, quantiles(ratio(*both)[:, None], NUMBER_QUANTILES)[:, 0]))
