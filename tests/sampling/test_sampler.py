"""Test the sampler on densities whose moments are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from calib.config.schema import Sampler
from calib.jit.compiler import compiled
from calib.progress import Progress
from calib.sampling import display, dual_averaging, random
from calib.sampling.chains import ChainRunner
from calib.sampling.diagnostics import convergence
from calib.sampling.kernel import Chain, Kernel, Tuning, run_nuts
from calib.sampling.regions import cost_of
from calib.sampling.sampler import sample
from calib.sampling.warm_start import Mode
from tests.sampling.densities import Monitor, assert_mean, draw, funnel, target


def test_a_badly_scaled_normal_is_whitened_and_recovered():
    covariance = np.array([[1e4, 0.9999], [0.9999, 1e-4]])
    transitions = draw(target(whiten=np.linalg.cholesky(np.linalg.inv(covariance)))).transitions
    x, y = np.moveaxis(transitions.position, -1, 0)
    for values, expected in ((x, 0), (y, 0), (x * x, 1e4), (x * y, 0.9999), (y * y, 1e-4)):
        assert_mean(values, expected)
    assert transitions.n_steps.mean() < 6
    assert not transitions.diverging.any()


def test_the_same_seed_gives_the_same_draws():
    first, again, other = (draw(target(bend=0.3), seed, draws=200).transitions.position for seed in (1, 1, 2))
    assert first.shape == (4, 200, 2)
    assert np.array_equal(first, again)
    assert not np.array_equal(first[0], first[1])
    assert not np.array_equal(first, other)


def test_a_sharp_bend_gives_no_divergences_and_no_discarded_draws():
    drawn = draw(target(bend=1.5), reparameterise="never", draws=5000)
    assert not drawn.transitions.diverging.any()
    assert (drawn.target_accept, drawn.discarded_draws, drawn.is_reparameterised) == (0.8, 0, False)
    assert_mean(drawn.transitions.position[..., 1], 1.5)


def test_a_map_is_learned_only_where_the_dense_metric_is_slow():
    assert not draw(target()).is_reparameterised

    ridge = target(bend=2, whiten=((1, 0), (0, 10)))
    learned, dense = (draw(ridge, draws=1000, reparameterise=choice) for choice in ("auto", "never"))
    assert learned.is_reparameterised
    assert cost_of(learned.transitions) < cost_of(dense.transitions) / 10
    x, y = np.moveaxis(learned.transitions.position, -1, 0)
    for values, expected in ((x, 0), (y, 2), ((x > 2).astype(float), stats.norm.sf(2)), ((y - 2 * x**2) ** 2, 0.01)):
        assert_mean(values, expected)


def in_the_neck():
    """Return the exact mode of `funnel(10)`, where the normals are 600 million times narrower than at the median."""
    log_variance = -9 * 9 / 2
    position = np.append(log_variance, np.zeros(9))
    factor = np.diag([3, *[np.exp(log_variance / 2)] * 9])
    return [Mode(position, funnel(10).potential(position), factor, log_mass=0.0)]


def from_the_neck(seed, **settings):
    rng = np.random.default_rng(seed)
    return sample(funnel(10), in_the_neck(), Sampler(**settings), rng, Monitor(), Progress()).transitions


def test_the_chains_leave_a_mode_that_is_far_from_the_bulk():
    log_variance = from_the_neck(1, reparameterise="never", draws=200).position[..., 0]
    assert abs(log_variance.mean()) < 6


@pytest.mark.slow
def test_the_neck_of_a_funnel_has_its_share_of_the_draws():
    in_tail = [np.mean(from_the_neck(seed).position[..., 0] < -3 * 1.959964) for seed in range(50)]
    print(f"The 2.5% tail holds {np.mean(in_tail):.3%} of the draws, with a standard error of {stats.sem(in_tail):.3%}")
    assert abs(np.mean(in_tail) - 0.025) < 3 * stats.sem(in_tail) < 0.003


def test_it_continues_until_the_ess_is_reached_or_the_budget_ends():
    reached = draw(target(), ess=8000)
    worst = Monitor().worst_convergence(reached.transitions.position)
    assert reached.ended_by == ""
    assert min(worst.ess_bulk, worst.ess_tail) >= 8000

    cut_short = draw(target(), ess=8000, max_draws=1200)
    assert cut_short.ended_by == "max_draws"
    assert cut_short.transitions.position.shape[1] == 1200


@pytest.mark.parametrize("settings", [{}, {"draws": 1000}, {"reparameterise": "always"}])
@pytest.mark.parametrize("apart", [0, 15])
def test_with_no_time_it_skips_warmup_and_makes_the_fewest_draws(settings, apart):
    drawn = draw(target(apart=apart), max_minutes=1e-9, **settings)
    assert drawn.ended_by == "max_minutes"
    assert drawn.transitions.position.shape[1] < 20
    assert drawn.gradients < 2000
    assert drawn.modes.are_weighed == (apart == 0)


def test_progress_shows_the_ess_and_the_time_left(monkeypatch):
    class Recording(Progress):
        def __init__(self):
            self.totals, self.steps, self.estimates = [], 0, []

        def begin(self, stage, total=None):
            self.totals.append(total)

        def advance(self, steps):
            self.steps += steps

        def estimate(self, *, ess, seconds_left):
            self.estimates.append((ess, seconds_left))

    monkeypatch.setattr(display, "_FIRST_ESTIMATE_SECONDS", 0)
    monkeypatch.setattr(display, "_MAX_TIME_FRACTION", 1)
    progress = Recording()
    draw(target(), progress=progress, warmup=200, draws=1000)
    assert progress.totals == [800, 4000]
    assert progress.steps == 4800
    assert progress.estimates[0][0] is None
    assert progress.estimates[0][1] > 0
    assert progress.estimates[-1] == (pytest.approx(4000, rel=0.5), 0)


def test_a_point_with_no_density_is_rejected_and_counted():
    transitions = draw(target(wall=-1.0), draws=2000).transitions
    assert transitions.position[..., 0].min() > -1
    assert transitions.failed.sum() == transitions.diverging.sum() > 0
    assert_mean(transitions.position[..., 0], 0.28760)  # The mean of a standard normal above -1.


def test_a_parameter_that_never_moves_has_the_worst_diagnostics():
    assert convergence(np.ones((4, 100)), must_move=True) == (0, 0, np.inf)
    assert np.isnan(convergence(np.ones((4, 100)), must_move=False)).all()


def test_a_lone_chain_is_judged_against_itself():
    stationary = np.random.default_rng(0).standard_normal((1, 2001))
    drifting = stationary + np.linspace(0, 1, 2001)
    assert convergence(stationary, must_move=True).r_hat < 1.01
    assert convergence(drifting, must_move=True).r_hat > 1.01


@pytest.mark.parametrize(("step", "depth"), [(0.05, 10), (0.3, 2), (0.55, 10), (1.1, 10), (3.0, 4)])
def test_a_transition_leaves_the_density_invariant(step, depth):
    """The metric is wrong and the steps range from tiny to unstable, so that a mistake in tree or step would show."""
    chains = Chain(
        position=np.zeros((4, 2)), seed=np.arange(4, dtype=np.uint64), averaging=dual_averaging.start(step, 4)
    )
    tuning = Tuning(
        factor=np.array([[1.0, 0.3], [0.0, 0.9]]),
        target_accept=np.float64(0),
        adapting=np.bool_(False),
        max_tree_depth=np.int64(depth),
    )
    normal = target(whiten=((1, 0), (0, 3)))
    with ChainRunner(Kernel(run_nuts, normal.density, normal.data), chains, tuning) as runner:
        _, transitions = runner.advance(chains, tuning, draws_before=0, count=25_000)

    for values in np.moveaxis(transitions.position * [1, 3], -1, 0):
        assert_mean(values, 0)
        assert_mean(values**2, 1)
        assert_mean(values**4, 3)
        assert_mean((values > 2).astype(float), stats.norm.sf(2))
    assert_mean(transitions.energy, 2)
    assert transitions.tree_depth.max() <= depth
    assert not transitions.diverging.any()


def bits_and_normals(_, seed):
    return random.fold(seed, jnp.arange(1, 4)), random.normal(seed, 100_000)


def test_the_random_numbers_are_splitmix64_and_normal():
    seed = np.uint64(1234567)
    bits, normal = compiled(bits_and_normals, None, seed)(seed)
    # The first outputs of the reference implementation for this seed.
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert stats.kstest(normal, "norm").pvalue > 0.01
    assert abs(np.corrcoef(normal[1:], normal[:-1])[0, 1]) < 4 / np.sqrt(len(normal))
