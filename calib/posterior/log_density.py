"""Define a study's NumPyro model, and its log density on the sampler's unconstrained space."""

from functools import partial
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import StudentT, Unit
from numpyro.infer.util import log_density

from calib.dynamics.grid import on_grid
from calib.dynamics.solve import Effort
from calib.expressions.evaluate import Values, evaluate
from calib.expressions.expression import Expression, Name
from calib.jit.fuse_loop import inlined
from calib.model.priors import Prior
from calib.model.walks import path_name, steps_name
from calib.observation.aggregation import PeriodMeans, period_means
from calib.observation.likelihood import Likelihood, likelihood
from calib.observation.nowcast import as_so_far, dispersion_of, share_reported
from calib.observation.reporting import as_reported
from calib.posterior.batches import batches
from calib.posterior.design import Design, DesignData, SeriesData, SeriesDesign
from calib.posterior.priors import distribution
from calib.posterior.transform import constrain
from calib.posterior.walks import apply_matrix, unwhiten


def model(design: Design, data: DesignData) -> dict[str, Any]:
    """Run the plain NumPyro model, which any of NumPyro's methods can use. Return every parameter's value."""
    values = _by_name(design.numbers, data.numbers)
    for name, definition in design.parameters:
        if isinstance(definition, Prior):
            prior = distribution(definition, values, normalised=name in design.normalised)
            values[name] = numpyro.sample(name, prior)
        else:
            values[name] = evaluate(definition, values, jnp)

    tables = dict(data.tables)
    for walk, block in zip(design.walks, data.whitening.blocks, strict=True):
        real_steps = int(block.real.sum())
        steps = numpyro.sample(steps_name(walk.name), StudentT(block.df).expand([real_steps]).to_event(1))
        tables[path_name(walk.name)] = block.basis[:, block.real] @ steps

    _observe(design, data._replace(tables=tables), values)
    return values


def potential(design: Design, position: Float[Array, " unknown"], data: DesignData) -> Float[Array, ""]:
    """Return the negative log density, up to a constant, at a position of the sampler."""
    unconstrained, data, walks_log_density = _apply_walks(design, position, data)
    values, log_jacobian = parameter_values(design, data, _by_name(design.unknowns, unconstrained), jnp)
    log_prior = _log_prior(design, values)
    log_likelihood, _ = log_density(_observe, (design, data, values), {}, {})
    return -(log_prior + log_likelihood + log_jacobian + walks_log_density)


def pointwise(design: Design, positions: Float[Array, "draw unknown"], data: DesignData, effort: Effort) -> list[Any]:
    """Return each observation's log likelihood, mean and effective days: a triple for each series, by position."""

    def at_position(position: Array) -> list[Any]:
        unconstrained, data_with_paths, _ = _apply_walks(design, position, data)
        values, _ = parameter_values(design, data, _by_name(design.unknowns, unconstrained), jnp)
        all_means = _expected_observations(design, data_with_paths, values, effort)

        results = []
        for series, series_data, means in zip(design.series, data.series, all_means, strict=True):
            observations = series_data.observations
            errors, possible = _series_likelihood(series, series_data, values, means)
            log_likelihood = jnp.where(possible, errors.log_prob(observations.value), -jnp.inf)
            effective_days = jnp.broadcast_to(means.effective_days, means.mean.shape)
            results.append((log_likelihood, means.mean, effective_days))
        return results

    return jax.lax.map(partial(inlined, at_position), positions)


def parameter_values(
    design: Design, data: DesignData, unconstrained: Values, xp: ModuleType
) -> tuple[dict[str, Any], Any]:
    """Return every parameter's value, from the unconstrained values of the unknowns, and the log Jacobian."""
    softness = _by_name(design.unknowns, data.softness)
    numbers = _by_name(design.numbers, data.numbers)

    # Parameters that the density does not use are computed separately. In one vector with the others, an undefined
    # output such as x / 0 would put NaN in their gradient.
    differentiated = design.differentiated
    used = tuple((name, definition) for name, definition in design.parameters if name in differentiated)
    unused = tuple((name, definition) for name, definition in design.parameters if name not in differentiated)

    values, log_jacobian = constrain(used, dict(design.reparameterisations), softness, numbers, unconstrained, xp)
    values, _ = constrain(unused, reparameterisations={}, softness={}, known=values, unconstrained={}, xp=xp)
    return values, log_jacobian


def _apply_walks(design: Design, position: Array, data: DesignData) -> tuple[Array, DesignData, Any]:
    """Compute the random walks at a position of the sampler.

    Return the unconstrained parameters, the data with each walk's path among its tables, and the steps' log density.
    """
    if not design.walks:
        return position, data, 0.0

    unwhitened = unwhiten(data.whitening, position, jnp)
    steps_log_density = unwhitened.log_jacobian
    tables = dict(data.tables)
    for walk, block, steps in zip(design.walks, data.whitening.blocks, unwhitened.steps, strict=True):
        tables[path_name(walk.name)] = apply_matrix(block.basis, steps, jnp)
        # Student's t, up to a constant.
        steps_log_density -= (block.df + 1) / 2 * jnp.log1p(steps**2 / block.df).sum()
    return unwhitened.unconstrained, data._replace(tables=tables), steps_log_density


def _log_prior(design: Design, values: Values) -> Any:
    """Return the parameters' log prior density. It is that of `model`, but with similar priors in batches."""
    total = 0.0
    for normalised in (False, True):
        wanted = {name for name in design.unknowns if (name in design.normalised) == normalised}
        priors = tuple((name, prior) for name, prior in design.parameters if name in wanted)
        for batch in batches(priors, ordered=False):
            prior = distribution(cast(Prior, batch.definition), batch.inputs(values, jnp), normalised=normalised)
            total += prior.log_prob(batch.stack(values, jnp)).sum()
    return total


def _observe(design: Design, data: DesignData, values: Values) -> None:
    """Run the part of the model that follows the priors: the likelihood, and the conditions on the parameters."""
    allowed = _conditions_hold(design, values)
    all_means = _expected_observations(design, data, values)
    for series, series_data, means in zip(design.series, data.series, all_means, strict=True):
        observations = series_data.observations
        errors, possible = _series_likelihood(series, series_data, values, means)
        numpyro.sample(f"observed {series.name}", errors.mask(observations.real), obs=observations.value)
        allowed &= jnp.all(possible | ~observations.real)
    # This is `numpyro.factor`, which itself breaks where ArviZ 1.x, with its lazy import of NumPyro, was loaded first.
    numpyro.sample("within limits", Unit(jnp.where(allowed, 0.0, -jnp.inf)), obs=jnp.empty(0))


def _conditions_hold(design: Design, values: Values) -> Array:
    """Return whether the parameters meet all of the model's conditions."""
    # A batch's members need names, so the conditions are numbered.
    numbered = tuple((str(index), condition) for index, condition in enumerate(design.conditions))
    all_hold = jnp.array(True)
    for batch in batches(numbered, ordered=False):
        truth_values = evaluate(cast(Expression, batch.definition), batch.inputs(values, jnp), jnp)
        all_hold &= jnp.all(truth_values != 0)
    return all_hold


def _expected_observations(
    design: Design, data: DesignData, values: Values, effort: Effort | None = None
) -> list[PeriodMeans]:
    """Solve the latent process, and return the means of each series' observations. They are NaN if the solver fails."""
    inputs = {**values, **data.tables}
    summed = [series.of for series in design.series if not series.is_prevalence]
    grid_values, amounts_of = on_grid(
        design.dynamics, design.derived, design.solver, inputs, data.times, data.widths, effort, summed
    )

    all_means = []
    for series, series_data in zip(design.series, data.series, strict=True):
        if series.is_prevalence:
            latent = jnp.broadcast_to(grid_values[series.of], data.times.shape)
        else:
            latent = amounts_of(Name(series.of))
        reported = as_reported(series.reporting, latent, grid_values, data.weekdays, jnp, level=series.is_prevalence)
        means = period_means(
            reported,
            series_data.periods,
            jnp,
            single=series.has_single_points,
            per_unit_time=series.is_mean_over_period,
        )
        if completeness := series_data.completeness:
            share = share_reported(completeness, series.reporting.completeness, values, jnp)
            means = as_so_far(means, completeness, share, dispersion_of(series.error_model, values, default=0))
        all_means.append(means)
    return all_means


def _by_name(names: tuple[str, ...], vector: Any) -> dict[str, Any]:
    """Return a vector's entries by name."""
    return {name: vector[index] for index, name in enumerate(names)}


def _series_likelihood(series: SeriesDesign, data: SeriesData, values: Values, means: PeriodMeans) -> Likelihood:
    return likelihood(series.error_model, values, means, data.observations, data.censored, series.widest_censored_range)
