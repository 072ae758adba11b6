"""Check whether the draws represent the posterior: convergence, divergences, missed modes and solver error."""

from collections.abc import Iterator

import numpy as np

from calib.checks.evidence import Evidence
from calib.checks.findings import Finding, Severity
from calib.config.schema import Sampler
from calib.errors import listing
from calib.inference.fit import Fit
from calib.inference.solver_choice import MAX_SHIFT
from calib.sampling.diagnostics import MAX_DIVERGENT_SHARE, MAX_R_HAT, MIN_BFMI, MIN_ESS, bfmi, worst
from calib.sampling.warm_start import Mode

_MAX_SHARE_AT_TREE_DEPTH = 0.01
"""The proportion of transitions that may reach the maximum tree depth without a note."""
_MAX_PARAMETERS_NAMED = 3
_MIN_RELATIVE_DISTANCE = 0.3
"""A parameter is said to separate two modes if they differ in it by over this proportion of the largest difference."""

_NO_TIME_FOR_SOLVER = "There was no time to sample again with a finer solver. Raise max_minutes under [sampler]"
_CONVERGENCE_ADVICE = {
    "draws": "Remove draws from [sampler], so that sampling continues until the checks pass.",
    "max_draws": (
        "Sampling stopped at max_draws. Raise it under [sampler], or give poorly identified parameters fixed values."
    ),
    "max_minutes": (
        "Sampling stopped at max_minutes. Raise it under [sampler], or give poorly identified parameters fixed values."
    ),
    "": "More draws will not help. Narrow the priors to plausible values, or simplify the model.",
}
"""What to do about a high R-hat or a low ESS, by the `[sampler]` key whose budget ran out, if one did."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Check the sampling, if there was a fit."""
    if evidence.fit:
        yield from check_sampling(evidence.fit, evidence.study.run.settings.sampler)


def check_sampling(fit: Fit, settings: Sampler) -> Iterator[Finding]:
    """Run every diagnostic of the sampler and the solver."""
    yield from _check_r_hat(fit)
    yield from _check_ess(fit, settings)
    yield from _check_divergences(fit, settings)
    yield from check_modes(fit)
    yield from _check_solver(fit)
    yield from _check_tree_depth(fit, settings)
    yield from _check_bfmi(fit)


def _check_r_hat(fit: Fit) -> Iterator[Finding]:
    """Fail if the chains disagree on any quantity."""
    unmixed = [name for name, diagnostics in fit.convergence.items() if diagnostics.r_hat > MAX_R_HAT]
    if unmixed:
        # Rounded up, so that a value that just fails is not shown as the limit, which passes.
        r_hat = np.ceil(1000 * worst(fit.convergence).r_hat) / 1000
        yield Finding(
            "r_hat",
            "fail",
            f"The chains have not converged for {listing(unmixed)}: R-hat is up to {r_hat:.3f}, and must be at most "
            f"{MAX_R_HAT}. {_convergence_advice(fit)}",
        )


def _check_ess(fit: Fit, settings: Sampler) -> Iterator[Finding]:
    """Fail if an effective sample size is below the minimum. Give a note if it is only below the run's own target."""
    severity: Severity = "fail"
    requirement = f"must be at least {MIN_ESS}"
    too_low = _with_ess_below(fit, MIN_ESS)
    if not too_low:
        severity = "note"
        requirement = f"the run asks for {settings.ess}"
        too_low = _with_ess_below(fit, settings.ess)
    if not too_low:
        return

    lowest = worst(fit.convergence)
    # Rounded down, so that a value that just fails is not shown as the limit, which passes.
    ess = np.floor(min(lowest.ess_bulk, lowest.ess_tail))
    yield Finding(
        "ess",
        severity,
        f"The effective sample size of {listing(too_low)} is as low as {ess:.0f}, and {requirement}. "
        f"{_convergence_advice(fit)}",
    )


def _convergence_advice(fit: Fit) -> str:
    if not fit.sample.modes.are_weighed:
        return "The cause is that the posterior has separate modes."
    return _CONVERGENCE_ADVICE[fit.sample.ended_by]


def _with_ess_below(fit: Fit, limit: float) -> list[str]:
    """Return the quantities whose bulk or tail effective sample size is below the limit."""
    return [
        name
        for name, diagnostics in fit.convergence.items()
        if diagnostics.ess_bulk < limit or diagnostics.ess_tail < limit
    ]


def _check_divergences(fit: Fit, settings: Sampler) -> Iterator[Finding]:
    """Fail if many transitions diverged. Give a note if only a few did."""
    transitions = fit.sample.transitions
    divergent_count = int(transitions.diverging.sum())
    if not divergent_count:
        return

    severity: Severity
    if transitions.diverging.mean() <= MAX_DIVERGENT_SHARE:
        severity = "note"
        consequence = "So few are unlikely to change the results."
    else:
        severity = "fail"
        consequence = "Part of the posterior may be missing from the draws. "
        if fit.lacked_time_for_solver:
            consequence += _NO_TIME_FOR_SOLVER + "."
        elif settings.engine == "numpyro":
            consequence += "Raise target_accept under [sampler], or remove engine."
        else:
            consequence += "Narrow the priors to plausible values, or give bounds that keep out impossible ones."

    message = f"{divergent_count} of {transitions.diverging.size:,} transitions diverged"
    failed_count = int(transitions.failed.sum())
    if failed_count:
        message += (
            f", {failed_count} of them where the posterior density is zero or undefined (from a failed solve, change "
            "points out of order, a derived parameter out of bounds, or an observation that the model cannot produce)"
        )
    yield Finding("divergences", severity, f"{message}. {consequence}")


def check_modes(fit: Fit) -> Iterator[Finding]:
    """Fail if there are several modes, and the draws do not give their shares."""
    modes = fit.sample.modes
    if modes.are_weighed or not modes.found:
        return
    yield Finding(
        "multimodal",
        "fail",
        f"The posterior has {modes.number} separate modes, or a ridge whose parts the chains cannot join "
        f"({_describe_difference(fit, *modes.found[:2])}). The chains do not move freely between them, so their "
        "relative probabilities are unknown. Rule out all but one with a prior or a bound, or add data.",
    )


def _describe_difference(fit: Fit, first: Mode, second: Mode) -> str:
    """Name the parameters in which two modes differ most, with their values at each."""
    unknowns = fit.posterior.design.unknowns
    distances = np.abs(first.position - second.position) / first.sds
    distances = distances[: len(unknowns)]  # The rest are the steps of random walks.

    furthest = np.argsort(-distances)[:_MAX_PARAMETERS_NAMED]
    differing = [unknowns[index] for index in furthest if distances[index] > _MIN_RELATIVE_DISTANCE * distances.max()]
    if not differing:
        return "they differ in the steps of a random walk"
    values = fit.posterior.values(np.array([first.position, second.position]))
    return "; ".join(f"{name} is {values[name][0]:.3g} or {values[name][1]:.3g}" for name in differing)


def _check_solver(fit: Fit) -> Iterator[Finding]:
    """Fail if the ODE solver's error could shift the posterior, or could not be measured."""
    if fit.solver_shift <= MAX_SHIFT:
        return
    solver = fit.posterior.design.solver
    shift = f"up to {fit.solver_shift:.2g} sd" if np.isfinite(fit.solver_shift) else "an unknown amount"
    advice = "Remove substeps and method from [solver]" if solver.method == "fixed" else "Lower rtol under [solver]"
    if fit.lacked_time_for_solver:
        advice = _NO_TIME_FOR_SOLVER
    yield Finding(
        "solver_error",
        "fail",
        f"The ODE solver ({solver}) is not accurate enough. At the posterior draws it disagrees with a more accurate "
        f"one, which could shift the posterior by {shift}. {advice}.",
    )


def _check_tree_depth(fit: Fit, settings: Sampler) -> Iterator[Finding]:
    """Give a note if many trajectories were cut off at the maximum tree depth."""
    max_steps = 2**settings.max_tree_depth - 1
    share = np.mean(fit.sample.transitions.n_steps >= max_steps)
    if share > _MAX_SHARE_AT_TREE_DEPTH:
        yield Finding(
            "tree_depth",
            "note",
            f"{share:.0%} of the transitions reached the maximum tree depth. That makes sampling slow, but not wrong. "
            "Some parameters are strongly correlated: to speed it up, narrow their priors, or fix one of them.",
        )


def _check_bfmi(fit: Fit) -> Iterator[Finding]:
    """Give a note if a chain's Bayesian fraction of missing information is low."""
    lowest = bfmi(fit.sample.transitions.energy)
    if lowest < MIN_BFMI:
        yield Finding(
            "bfmi",
            "note",
            f"The sampler explores the posterior's tails slowly: the BFMI is {lowest:.2f}, and should be at least "
            f"{MIN_BFMI}. Try priors with lighter tails.",
        )
