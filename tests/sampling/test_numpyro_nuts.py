"""Test the engine that runs NumPyro's NUTS: on known densities, within its budgets, and against our own sampler."""

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats

import calib
from calib.cli.main import main
from calib.config.schema import Sampler
from calib.progress import Progress
from calib.sampling.budget import UNLIMITED, Budget
from calib.sampling.numpyro_nuts import NO_CHECKPOINTS, sample_with_numpyro
from tests import growth, places
from tests.sampling.densities import Monitor, assert_mean, modes_of, target
from tests.support import run, study

NUMPYRO = "sampler.engine=numpyro"


def draw(density, seed=1, budget=UNLIMITED, progress=None, **settings):
    rng = np.random.default_rng(seed)
    modes = modes_of(density, rng)
    return sample_with_numpyro(density, modes, Sampler(**settings), rng, Monitor(), progress or Progress(), budget)


class StepCounter(Progress):
    """Counts the transitions of each stage."""

    def __init__(self):
        self.steps = {}

    def begin(self, stage, total=None):
        self.current = self.steps.setdefault(stage, [])

    def advance(self, steps):
        self.current.append(steps)

    def total(self):
        return sum(map(len, self.steps.values()))


@pytest.fixture
def counter(monkeypatch):
    """Make each transition take one second of every budget's time, and nothing else take any."""
    counter = StepCounter()
    monkeypatch.setattr("calib.sampling.budget.working_time", counter.total)
    return counter


def assert_agreement(ours, theirs):
    """Assert that every mean and outer quantile agrees to within four combined Monte Carlo standard errors."""
    for name in ours.summary.name:
        both = [result.posterior["posterior"][name].values for result in (ours, theirs)]
        assert abs(both[0].mean() - both[1].mean()) <= 4 * np.hypot(*map(array_stats.mcse, both)), name
        for probability in (0.05, 0.95):
            first, second = (np.quantile(draws, probability) for draws in both)
            errors = [array_stats.mcse(draws, method="quantile", prob=probability) for draws in both]
            assert abs(first - second) <= 4 * np.hypot(*errors), name


def test_a_badly_scaled_normal_is_recovered_in_float64():
    density = target(whiten=np.linalg.cholesky(np.linalg.inv([[1e4, 0.9999], [0.9999, 1e-4]])))
    drawn = draw(density)
    transitions = drawn.transitions
    x, y = np.moveaxis(transitions.position, -1, 0)
    for values, expected in ((x, 0), (y, 0), (x * x, 1e4), (x * y, 0.9999), (y * y, 1e-4)):
        assert_mean(values, expected)
    assert drawn.ended_by == ""
    assert drawn.gradients > transitions.n_steps.sum()
    assert transitions.potential[0, -1] == pytest.approx(density.potential(transitions.position[0, -1]), abs=1e-9)
    assert not jax.config.jax_enable_x64


def test_the_same_seed_gives_the_same_draws():
    first, again, other = (draw(target(bend=0.3), seed, chains=2, draws=20).transitions.position for seed in (1, 1, 2))
    assert first.shape == (2, 20, 2)
    assert np.array_equal(first, again)
    assert not np.array_equal(first[0], first[1])
    assert not np.array_equal(first, other)


def test_a_point_with_no_density_is_rejected():
    transitions = draw(target(wall=-1.0), draws=1000).transitions
    assert transitions.position[..., 0].min() > -1
    assert transitions.diverging.any()
    assert_mean(transitions.position[..., 0], 0.28760)  # The mean of a standard normal above -1.


def test_it_continues_until_the_ess_is_reached_or_the_draws_run_out():
    reached = draw(target(), chains=1, ess=1500)
    worst = Monitor().worst_convergence(reached.transitions.position)
    assert reached.ended_by == ""
    assert min(worst.ess_bulk, worst.ess_tail) >= 1500

    cut_short = draw(target(), chains=1, ess=8000, max_draws=1200)
    assert cut_short.ended_by == "max_draws"
    assert cut_short.transitions.position.shape[1] == 1200


@pytest.mark.parametrize("draws", [None, 1000])
def test_the_time_budget_cuts_warmup_short_and_leaves_room_to_draw(counter, draws):
    drawn = draw(target(), budget=Budget(0, seconds=200), progress=counter, chains=1, draws=draws)
    assert drawn.ended_by == "max_minutes"
    assert len(counter.steps["Warming up"]) == 140
    assert drawn.transitions.position.shape[1] == 60


def test_a_budget_that_has_already_ended_gives_a_few_draws(counter):
    drawn = draw(target(), budget=Budget(0, seconds=0), progress=counter)
    assert drawn.ended_by == "max_minutes"
    assert drawn.transitions.position.shape == (4, 4, 2)


def test_chains_in_separate_modes_disagree_and_no_budget_is_blamed():
    drawn = draw(target(apart=15), chains=2)
    assert Monitor().worst_convergence(drawn.transitions.position).r_hat > 1.5
    assert (drawn.ended_by, drawn.mode_of_draw) == ("", None)


@pytest.mark.slow
def test_the_settings_of_nuts_are_honoured():
    drawn = draw(target(), chains=1, draws=500, warmup=200, target_accept=0.99, max_tree_depth=2)
    assert drawn.transitions.n_steps.max() == 3
    assert drawn.transitions.tree_depth.max() == 2
    assert drawn.transitions.acceptance_rate.mean() > 0.97


@pytest.mark.parametrize("setting", ["device=gpu", "vectorised=true", "reparameterise=always"])
def test_a_setting_that_it_cannot_honour_is_refused(setting):
    with pytest.raises(calib.InputError, match=f"{setting.partition('=')[0]} = .*numpyro"):
        study("boarding-school", NUMPYRO, f"sampler.{setting}")


def test_both_engines_give_the_same_folder_and_posterior(tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["run", str(growth.files(tmp_path)), "--set", NUMPYRO, "--out", str(out), "--resume", "--quiet"]) == 0
    assert NO_CHECKPOINTS in capsys.readouterr().err
    ours, theirs = growth.fitted(), calib.load(out)
    assert theirs.record["diagnostics"]["engine"] == "numpyro"
    assert theirs.record["diagnostics"].keys() == ours.record["diagnostics"].keys()
    assert set(theirs.posterior["sample_stats"]) == set(ours.posterior["sample_stats"])
    assert_agreement(ours, theirs)


@pytest.mark.slow
def test_both_engines_agree_on_an_ode(boarding_school):
    assert_agreement(boarding_school, run("boarding-school", NUMPYRO))


@pytest.mark.slow
def test_both_engines_agree_on_a_random_walk(tmp_path):
    model = growth.MODEL.replace('"r * y"', '"r * drift * y"')
    model += '[schedules.drift]\nwalk = { start = 1, scale = "log", spacing = 5, step = 0.1 }\n'
    path = growth.files(tmp_path, model=model)
    assert_agreement(run(path), run(path, NUMPYRO))


@pytest.mark.slow
def test_both_engines_agree_on_a_pooled_fit(tmp_path):
    path = places.files(tmp_path, run=f'{places.RUN}target_accept = 0.95\n[pool]\nr = "partial"\n')
    for engine in ("calib", "numpyro"):
        options = ["--set", f"sampler.engine={engine}", "--out", str(tmp_path / engine), "--workers", "1", "--quiet"]
        assert main(["run", str(path), *options]) == 0
    assert_agreement(*(calib.load(tmp_path / engine / "places/south") for engine in ("calib", "numpyro")))
