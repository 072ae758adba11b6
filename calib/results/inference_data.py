"""Arrange a run's draws in the groups that ArviZ expects, for `posterior.nc`."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from calib.forecast.tables import dates
from calib.forecast.weekly import Paths
from calib.inference.fit import Fit
from calib.model.walks import steps_name
from calib.observation.replicate import ByObservation
from calib.posterior.posterior import Pointwise
from calib.study.stored import as_dataset
from calib.study.study import Study


def inference_data(
    study: Study,
    prior: Mapping[str, np.ndarray],
    fit: Fit | None,
    pointwise: list[Pointwise],
    replicates: list[ByObservation],
    paths: Mapping[str, Paths],
) -> xr.DataTree:
    """Return the tree of groups. A group is left out if the run has nothing to put in it.

    `pointwise` and `replicates` have an entry for each series, in the study's order.
    """
    prior_as_one_chain = {name: values[None] for name, values in prior.items()}
    groups = {
        "prior": _with_walk_times(study, prior_as_one_chain),
        "constant_data": as_dataset(study.readings),
    }
    observed = _observed_data(study)
    if study.observed:
        groups["observed_data"] = observed
    if paths:
        groups["predictions"] = predictions(study, paths)

    if fit is not None:
        steps = walk_steps(study, fit.posterior.values(fit.sample.transitions.position))
        log_likelihoods = [series.log_likelihood for series in pointwise]
        groups["posterior"] = _with_walk_times(study, fit.quantities | steps)
        groups["sample_stats"] = _sample_stats(fit)
        groups["log_likelihood"] = _by_observation(fit, observed, log_likelihoods)
        groups["posterior_predictive"] = _by_observation(fit, observed, replicates)
    return xr.DataTree.from_dict(groups)


def predictions(study: Study, paths: Mapping[str, Paths]) -> xr.Dataset:
    """Return the sample paths of the future observations, each series in its own kind.

    They come from thinned draws, and are stored as one chain.
    """
    as_one_chain = {name: series.values[None] for name, series in paths.items()}
    times = {f"{name}_time": _time_axis(study, series.times) for name, series in paths.items()}
    return by_draw(as_one_chain).assign_coords(times)


def walk_steps(study: Study, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Pick the random walks' steps out of the draws."""
    names = [steps_name(walk.name) for walk in study.system.walks]
    return {name: draws[name] for name in names}


def by_draw(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label the axes of each array as `chain`, `draw` and, if it has a third, `NAME_time`."""
    variables = {}
    for name, values in arrays.items():
        dimensions = ("chain", "draw", f"{name}_time")[: values.ndim]
        variables[name] = (dimensions, values)
    dataset = xr.Dataset(variables)
    indices = {axis: np.arange(dataset.sizes[axis]) for axis in ("chain", "draw") if axis in dataset.sizes}
    return dataset.assign_coords(indices)


def _observed_data(study: Study) -> xr.Dataset:
    """Return the observations as fitted: increments for a cumulative series, and none that is left or held out.

    A censored observation is NaN. Its bounds are in `reports.csv`.
    """
    variables = {}
    times = {}
    for series in study.observed:
        name = series.model.name
        fitted = series.observations.rows(series.observations.fitted)
        variables[name] = ((f"{name}_time",), np.where(fitted.censored, np.nan, fitted.value))
        times[f"{name}_time"] = _time_axis(study, fitted.end)
    return xr.Dataset(variables, times)


def _sample_stats(fit: Fit) -> xr.Dataset:
    transitions = fit.sample.transitions
    statistics = {
        "diverging": transitions.diverging,
        "energy": transitions.energy,
        "acceptance_rate": transitions.acceptance_rate,
        "n_steps": transitions.n_steps,
        "tree_depth": transitions.tree_depth,
        "lp": -transitions.potential,
        "step_size": np.full(transitions.energy.shape, fit.sample.step_size),
    }
    if fit.sample.mode_of_draw is not None:
        statistics["mode"] = fit.sample.mode_of_draw
    return by_draw(statistics)


def _by_observation(fit: Fit, observed: xr.Dataset, arrays: Sequence[np.ndarray]) -> xr.Dataset:
    """Split each series' draws into chains, and label them with the times of its observations."""
    chains, draws = fit.sample.transitions.energy.shape
    by_chain = {
        str(name): values.reshape(chains, draws, -1) for name, values in zip(observed.data_vars, arrays, strict=True)
    }
    return by_draw(by_chain).assign_coords(observed.coords)


def _with_walk_times(study: Study, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label the draws, and give each fitted step of a random walk the time at which it ends.

    The steps are in units of the walk's step size.
    """
    step_ends = {
        f"{steps_name(walk.name)}_time": _time_axis(study, walk.times[1 : walk.fitted + 1])
        for walk in study.system.walks
    }
    return by_draw(draws).assign_coords(step_ends)


def _time_axis(study: Study, times: np.ndarray) -> np.ndarray:
    """Return the times as dates, if the run has dates."""
    return dates(times, study.clock) if study.clock.start else times
