"""Test `[delays]`, `disease` and `convolve`, against closed forms and plain loops."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import optimize, stats

import calib
from calib import InputError
from calib.config.diseases import diseases
from calib.dynamics.delays import delay_probabilities
from calib.model.delays import Delay
from tests.support import run, study, trajectory, write

RENEWAL = """
    kind = "recurrence"
    [parameters]
    R = { lower = 0, default = 1.5 }
    [delays]
    generation_time = { pmf = [0, 0.2, 0.5, 0.3], same_day = false }
    incubation = { pmf = [0.25, 0.75] }
    [states]
    past = 0
    [flows]
    infection = { to = "past", rate = "R * convolve(infection, generation_time, 10 * exp(0.1 * t))" }
    [outputs]
    onset = "convolve(infection, incubation)"
    lag = "mean_lag(infection)"
"""
DAYS = "[forecast]\ndays = 30\n"
CASES = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=30), "cases": 20 + np.arange(30)})
OBSERVED = '[data]\nfile = "data.csv"\n[observe.cases]\nkind = "new"\n'


def by_loop(reproduction):
    """Return the infections of `RENEWAL`, with this reproduction number on each day."""
    infections = list(10 * np.exp(0.1 * np.arange(-3, 0)))
    for number in reproduction:
        infections.append(number * np.dot([0.3, 0.5, 0.2], infections[-3:]))
    return np.array(infections[3:])


def test_convolutions_equal_a_plain_loop_and_follow_a_scenario(tmp_path):
    result = run(write(tmp_path, DAYS + "[scenarios.control]\nR = 0.8\nfrom = 10", model=RENEWAL))
    infections = by_loop([1.5] * 31)
    assert trajectory(result, "infection").to_numpy() == pytest.approx(infections)
    assert trajectory(result, "onset").to_numpy() == pytest.approx(np.convolve(infections, [0.25, 0.75])[:31])
    assert trajectory(result, "infection", "control").to_numpy() == pytest.approx(by_loop([1.5] * 10 + [0.8] * 21))
    assert set(result.trajectories.variable) == {"past", "infection", "onset", "R"}


def test_a_large_model_in_python_convolves_each_element():
    model = calib.Model(kind="recurrence")
    place = model.dimension("place", range(40))
    numbers = np.linspace(0.8, 1.6, 40)
    generation_time = model.delay("generation_time", pmf=[0, 0.2, 0.5, 0.3], same_day=False)
    force = model.convolve(model.forward("infection", place), generation_time, 10 * np.exp(0.1 * model.t))
    model.flow("infection", None, model.state("past", place), rate=numbers * force)
    result = calib.simulate({"model": model, "forecast": {"days": 20}})
    for index in (0, 17, 39):
        assert trajectory(result, f"infection[{index}]").to_numpy() == pytest.approx(by_loop([numbers[index]] * 21))


def test_growth_follows_the_euler_lotka_equation_of_the_continuous_delay(tmp_path):
    delays = "[delays]\ngeneration_time = { mean = 8, sd = 4 }\n[forecast]\ndays = 200"
    infections = trajectory(run(write(tmp_path, delays, model=RENEWAL)), "infection").to_numpy()
    exact = optimize.brentq(lambda rate: 1.5 * (1 + rate * 2) ** -4 - 1, 0.001, 1)
    assert np.log(infections[-1] / infections[-2]) == pytest.approx(exact, rel=0.005)


def test_a_generation_time_has_the_probabilities_of_cori_and_others():
    mean, sd, days = 4.7, 2.9, np.arange(49)
    shape, scale = ((mean - 1) / sd) ** 2, sd**2 / (mean - 1)

    def integral(day):
        """Of the distribution function, from 0 to `day`."""
        return day * stats.gamma.cdf(day, shape, scale=scale) - (mean - 1) * stats.gamma.cdf(
            day, shape + 1, scale=scale
        )

    expected = integral(days) - 2 * integral(days - 1) + integral(days - 2)
    delay = Delay("gamma", "m", "s", longest=48, lead=0, same_day=False)
    probabilities = delay_probabilities(delay, {"m": mean, "s": sd}, np)
    assert probabilities == pytest.approx(expected, abs=3e-4)
    assert probabilities @ days == pytest.approx(mean, abs=0.005)


def test_the_gradient_reaches_an_uncertain_delay(tmp_path):
    delays = '[delays]\ngeneration_time = { mean = "between(3, 6)", sd = 2, longest = 24 }\n'
    with jax.enable_x64(True):
        simulator = calib.simulator(write(tmp_path, delays + DAYS, model=RENEWAL))
        total = jax.jit(lambda mean: simulator({"generation_time_mean": mean})["onset"].sum())
        assert jax.grad(total)(4.0) < 0
        check_grads(total, (4.0,), order=1, modes=["rev"])


def test_a_series_of_an_ode_can_have_a_named_delay(tmp_path):
    model = """
        [delays]
        testing = { pmf = [0, 0, 1] }
        [states]
        y = 0
        [flows]
        events = { to = "y", rate = "1e6 * (1 + t)" }
    """
    text = OBSERVED + 'of = "events"\nnoise = "poisson"\ndelay = "testing"\n'
    result = run(write(tmp_path, text, model=model, data=CASES))
    predicted = result.forecast.set_index("time")["mean"]
    assert predicted[10] == pytest.approx(trajectory(result, "events")[8], rel=1e-3)


def test_the_lag_adds_up_the_delays_to_the_soonest_series(tmp_path):
    slow = '[observe.late]\ncolumn = "cases"\nkind = "new"\nof = "infection"\ndelay = { mean = 9, sd = 2 }\n'
    text = OBSERVED + 'of = "onset"\ndelay = { mean = 2, sd = 1 }\n' + slow
    assert study(write(tmp_path, text, model=RENEWAL, data=CASES)).system.fixed["lag"] == 2.75


@pytest.mark.parametrize("name", diseases())
def test_each_disease_serves_both_models(tmp_path, name):
    incubation = "" if diseases()[name].incubation else "[delays]\nincubation = { pmf = [1] }\n"
    for model, parameter, more in (("tracker", "generation_time", ""), ("renewal", "generation_time_mean", incubation)):
        built = study(write(tmp_path, f'model = "{model}"\ndisease = "{name}"\n{OBSERVED}{more}', data=CASES))
        assert built.system.fixed[parameter] == diseases()[name].generation_time.mean


def test_the_run_overrides_the_disease_key_by_key(tmp_path):
    text = f'model = "renewal"\ndisease = "Ebola"\n{OBSERVED}[delays]\ngeneration_time = {{ mean = 15.3 }}'
    built = study(write(tmp_path, text, data=CASES))
    assert [built.system.fixed[name] for name in ("generation_time_mean", "generation_time_sd")] == [15.3, 9.6]
    assert [name for name, entry in built.run.delays.items() if entry.source] == ["incubation"]


@pytest.mark.parametrize(
    ("text", "edit", "message"),
    [
        ("[delays]\ngeneration_time = { pmf = [0.2, 0.8] }", None, "put a 0 in front"),
        ("[delays]\nincubation = { pmf = [3, 4] }", None, "sum to 7"),
        ("[delays]\nincubation = { pmf = [1], mean = 3 }", None, "a pmf gives the whole"),
        ("[delays]\nincubation = { mean = 3 }", None, r"incubation\.sd is missing"),
        ("[delays]\ngeneration_time = { mean = 1, sd = 1 }", None, "must be above 1"),
        ("[delays]\nincubation = { mean = 30, sd = 9, longest = 40 }", None, r"raise incubation\.longest"),
        ("[delays]\nincubaton = { mean = 3, sd = 1 }", None, 'Did you mean "incubation"'),
        ("[parameters]\nincubation_mean = 4", None, "Change the pmf"),
        ("[scenarios.x]\ngeneration_time_mean = 3\nfrom = 5", None, "cannot change from a date on"),
        ('disease = "ebla"', None, 'Did you mean "ebola"'),
        ("", ("[0, 0.2, 0.5, 0.3], same_day = false", "[0.1, 0.9]"), "same_day = false"),
        ("", ("{ pmf = [0.25, 0.75] }", "{}"), 'the delay "incubation" is not given'),
        ("", ("infection, incubation", "infection, incubaton"), 'no delay "incubaton"'),
        ("", ("infection, incubation", "infection, 3"), "the name of an entry"),
        ("", ("past = 0", 'past = "onset"'), "cannot depend on a convolution"),
        ("", ('kind = "recurrence"', ""), 'convolve needs kind = "recurrence"'),
    ],
)
def test_mistakes_are_named(tmp_path, text, edit, message):
    with pytest.raises(InputError, match=message):
        study(write(tmp_path, f"{text}\n{DAYS}", model=RENEWAL.replace(*edit) if edit else RENEWAL))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "renewal"\n', 'Or add disease = "..."'),
        ('model = "renewal"\ndisease = "pertussis"\n', "no published value for pertussis"),
        (
            'model = "tracker"\ndelays.generation_time = { mean = 4, sd = 2 }\nparameters.generation_time = 3\n',
            "Keep one",
        ),
        (
            'model = "sir"\ndisease = "flu"\nparameters.N = 1e4\nobserve.cases.of = "infection"\n',
            "would change nothing",
        ),
    ],
)
def test_a_bundled_model_says_what_it_lacks_or_cannot_use(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        study(write(tmp_path, text + 'data.file = "data.csv"\nobserve.cases.kind = "new"', data=CASES))
