"""Test that the chosen solver serves over the prior, and that a tail which it cuts off is noticed."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from calib.config import schema
from calib.dynamics.solve import Solver
from calib.inference.fit import finite_positions
from calib.inference.solver_choice import MAX_SHIFT, SolverChoice
from calib.inference.solver_choice_0_1_0 import first_choice_in_0_1_0
from calib.inference.whitening import target_for
from calib.posterior.design import split_study
from calib.posterior.posterior import BATCH_SIZE, Posterior
from calib.workflows.run import prior_draws
from tests.support import study, write

MODEL = """
    [parameters]
    log_speed = { default = 0 }
    [states]
    y = 1
    [flows]
    relaxing = { to = "y", rate = "exp(log_speed) * (2 - y)" }
"""
RUN = """
    start = 0
    [data]
    file = "data.csv"
    [observe]
    y = { kind = "current", of = "y", noise = "normal", sigma = 0.1 }
"""
RK4 = Solver(tableau="RK4")
RK4_LIMIT = np.log(2.785)
"""One step of RK4 in each unit of time is unstable above this `log_speed`."""


def choice_for(tmp_path, prior, *settings):
    """Choose a solver for data that show only that the state has settled, as it has at any high speed."""
    data = pd.DataFrame({"t": np.arange(1, 41), "y": [np.nan] * 30 + [2.0] * 10})
    made = study(write(tmp_path, RUN, model=MODEL, data=data), f"parameters.log_speed='{prior}'", *settings)
    draws = prior_draws(made)
    posterior = Posterior(*split_study(made, draws))
    return SolverChoice(posterior, made.run.settings.solver, finite_positions(posterior, draws)[:BATCH_SIZE])


def verified(choice, log_speeds):
    """Verify the solver as if it had made these draws."""
    choice.posterior = choice.posterior.with_solver(choice.solver)
    positions = choice.posterior.positions({"log_speed": log_speeds})
    return choice.verify(positions, target_for(choice.posterior))


def normal_draws(sd, below=np.inf):
    draws = np.random.default_rng(0).normal(0, sd, 4000)
    return draws[draws < below]


def test_a_mild_prior_keeps_the_cheapest_solver(tmp_path):
    choice = choice_for(tmp_path, "normal(0, 0.15)")
    assert choice.solver == RK4
    shift, has_changed = verified(choice, normal_draws(0.15))
    assert shift < MAX_SHIFT
    assert not has_changed


def test_a_prior_that_is_stiff_in_part_gets_the_stiff_solver_and_keeps_it(tmp_path):
    choice = choice_for(tmp_path, "uniform(-20, 12)")
    assert choice.solver.method == "stiff"
    assert not choice.revise(choice.posterior.positions({"log_speed": normal_draws(0.1)[:64]}), only_finer=False)


def test_a_tolerance_that_the_run_sets_is_kept(tmp_path):
    assert choice_for(tmp_path, "uniform(-20, 12)", "solver.rtol=1e-6").solver == Solver("stiff", rtol=1e-6)


def test_a_tail_that_fixed_steps_cut_off_gets_a_better_solver(tmp_path):
    choice = choice_for(tmp_path, "normal(0, 0.4)")
    assert choice.solver == RK4
    cut_off = normal_draws(0.4, below=RK4_LIMIT - 0.05)
    typical = choice.posterior.positions({"log_speed": np.quantile(cut_off, np.linspace(0.2, 0.98, 128))})
    assert choice.shift(typical) < MAX_SHIFT

    assert verified(choice, cut_off).has_changed
    shift, has_changed = verified(choice, normal_draws(0.4))
    assert shift < MAX_SHIFT
    assert not has_changed


def test_divergences_get_a_more_stable_solver_only_if_the_solver_is_their_cause(tmp_path):
    def changes(sd, often_diverges):
        choice = choice_for(tmp_path, "normal(0, 0.4)")
        positions = choice.posterior.positions({"log_speed": normal_draws(sd)})
        target = target_for(choice.posterior.with_solver(RK4))
        return choice.verify(positions, target, often_diverges=often_diverges).has_changed

    assert changes(0.25, often_diverges=True)
    assert not changes(0.25, often_diverges=False)
    assert not changes(0.05, often_diverges=True)


def test_a_cut_tail_fails_a_solver_that_the_run_has_fixed(tmp_path):
    choice = choice_for(tmp_path, "normal(0, 0.5)", "solver.substeps=1")
    assert verified(choice, normal_draws(0.5, below=1.15)) == (np.inf, False)


@pytest.mark.parametrize("notes", [{"method": "fixed", "substeps": 12}, {"method": "stiff", "rtol": 1e-7}])
def test_an_accurate_solver_from_an_older_checkpoint_is_kept(tmp_path, notes):
    choice = choice_for(tmp_path, "normal(0, 0.15)")
    choice.solver = Solver.from_notes(notes)
    assert not choice.revise(choice.posterior.positions({"log_speed": normal_draws(0.15)[:64]}), only_finer=True)
    assert asdict(choice.solver).items() >= notes.items()


def test_only_a_checkpoint_of_release_0_1_0_keeps_that_release_s_solver():
    old = Solver.from_notes({"method": "stiff", "substeps": 1, "rtol": 1e-7, "tableau": "Tsit5"})
    new = Solver("stiff")
    assert str(old).startswith("Kvaerno5")
    assert str(new).startswith("Rodas5P")
    for solver in (old, new):
        assert Solver.from_notes(asdict(solver)) == solver


def test_a_fit_of_release_0_1_0_is_still_known_as_one_with_a_finer_solver(tmp_path):
    choice = choice_for(tmp_path, "normal(0, 0.4)")
    choice.solver = Solver.from_notes({"method": "fixed", "tableau": "RK4"})
    assert verified(choice, normal_draws(0.4, below=RK4_LIMIT - 0.05)).has_changed
    assert choice.solver.is_legacy


def test_the_choice_of_release_0_1_0_needs_to_serve_at_only_half_of_the_prior(tmp_path):
    choice = choice_for(tmp_path, "uniform(-10, 6)")
    prior = choice.posterior.positions({"log_speed": np.linspace(-9.9, 5.9, BATCH_SIZE)})
    assert choice.solver.method == "stiff"
    assert first_choice_in_0_1_0(choice.posterior, schema.Solver(), prior).method == "fixed"
