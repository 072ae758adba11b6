"""Test the modes' shares and separations against theory."""

import numpy as np
import pytest
from scipy import stats

from calib.inference.mode_summary import summarise_modes

SHAPE = (4, 5000)


def independent_labels(shares):
    return np.random.default_rng(0).choice(len(shares), SHAPE, p=shares)


def noise(seed):
    return np.random.default_rng(seed).standard_normal(SHAPE)


def test_independent_labels_have_the_binomial_error():
    for mode, expected in zip(summarise_modes(independent_labels([0.8, 0.2]), {}).shares, (0.8, 0.2), strict=True):
        assert mode.mcse == pytest.approx(np.sqrt(0.8 * 0.2 / np.prod(SHAPE)), rel=0.1)
        assert abs(mode.share - expected) < 4 * mode.mcse


def test_rare_jumps_have_the_error_of_a_two_state_markov_chain():
    jump = 0.02
    labels = np.cumsum(np.random.default_rng(0).random(SHAPE) < jump, axis=1) % 2
    autocorrelation_time = (1 - jump) / jump
    expected = np.sqrt(0.25 * autocorrelation_time / labels.size)
    assert summarise_modes(labels, {}).shares[0].mcse == pytest.approx(expected, rel=0.25)


def test_chains_that_never_jump_say_little_of_the_shares():
    labels = np.broadcast_to([[0], [0], [0], [1]], SHAPE)
    assert summarise_modes(labels, {}).shares[0].mcse > 0.15


@pytest.mark.parametrize("shares", [[0.5, 0.5], [0.95, 0.05]])
def test_the_separation_of_two_normals_depends_on_neither_shares_nor_scale(shares):
    labels = independent_labels(shares)
    shifted = noise(1) + 1.5 * labels
    separating = dict(summarise_modes(labels, {"x": shifted, "exp": np.exp(-shifted)}).separating)
    assert separating["x"] == separating["exp"] == pytest.approx(2 * stats.norm.cdf(1.5 / np.sqrt(2)) - 1, abs=0.04)


def test_quantities_are_ranked_and_those_that_do_not_separate_are_left_out():
    labels = independent_labels([0.6, 0.3, 0.1])
    quantities = {
        "same": noise(1),
        "constant": np.ones(SHAPE),
        "undefined": np.where(labels, np.nan, 1.0),
        "overlapping": noise(2) + labels,
        "only_the_last": noise(3) + 1000 * (labels == 2),
        "far": noise(4) + 20 * labels,
        "farther": noise(5) + 50 * labels,
    }
    names = [quantity.name for quantity in summarise_modes(labels, quantities).separating]
    assert names == ["farther", "far", "only_the_last", "overlapping"]


def test_a_mode_with_a_few_draws_has_a_share_but_is_not_compared():
    labels = np.zeros(SHAPE, int)
    labels[0, :2] = 2
    summary = summarise_modes(labels, {"x": noise(1) + 10 * labels})
    assert [(mode.mode, mode.draws) for mode in summary.shares] == [(0, labels.size - 2), (2, 2)]
    assert summary.separating == []
