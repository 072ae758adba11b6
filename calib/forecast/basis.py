"""Say what each day of a trajectory rests on: the data, only some of the data that will come, or a forecast.

Those who were infected after a model's `t_seen` are mostly not in the data yet.
"""

import numpy as np

from calib.forecast.simulate import Outcome
from calib.model.latest import LATEST_REPRODUCTION_NUMBER, LATEST_TIME_SEEN
from calib.study.study import Study


def basis(study: Study, baseline: Outcome, variable: str, times: np.ndarray) -> np.ndarray:
    """Return "data", "partial" or "forecast" for a variable at each time. With no fit, it is all "simulation"."""
    if not any(series.observations.fitted.any() for series in study.observed):
        return np.full(len(times), "simulation")
    last_fitted = study.times[study.last_fitted]
    last_seen = last_fitted
    is_measured = any(model.of == variable for model in study.observation_models)
    seen = {**baseline.constants, **baseline.numbers}.get(LATEST_TIME_SEEN)
    if seen is not None and LATEST_REPRODUCTION_NUMBER in study.symbols and not is_measured:
        last_seen = np.ceil(np.median(seen))
    return np.select([times > last_fitted, times > last_seen], ["forecast", "partial"], "data")
