"""Say what each day of a trajectory rests on: the data, only some of the data that will come, or a forecast.

A model that estimates transmission names its latest reproduction number `R_now`, and the time of that `t_seen`. Those
who were infected after `t_seen` are mostly not in the data yet.
"""

import numpy as np

from calib.forecast.simulate import Outcome
from calib.study.study import Study

LATEST_REPRODUCTION_NUMBER = "R_now"
LATEST_TIME_SEEN = "t_seen"


def basis(study: Study, baseline: Outcome, variable: str, times: np.ndarray) -> np.ndarray:
    """Return "data", "partial" or "forecast" for a variable at each time. With no data, it is all "simulation"."""
    if not study.observed:
        return np.full(len(times), "simulation")
    last_fitted = study.times[study.last_fitted]
    last_seen = last_fitted
    is_measured = any(model.of == variable for model in study.observation_models)
    seen = {**baseline.constants, **baseline.numbers}.get(LATEST_TIME_SEEN)
    if seen is not None and LATEST_REPRODUCTION_NUMBER in study.symbols and not is_measured:
        last_seen = np.ceil(np.median(seen))
    return np.select([times > last_fitted, times > last_seen], ["forecast", "partial"], "data")
