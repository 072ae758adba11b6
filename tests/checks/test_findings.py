"""Each finding is raised by a run with that problem, and not by a sound run that is otherwise the same."""

import numpy as np
import pytest

from calib.checks.change_points import check_change_times
from calib.checks.findings import Finding, in_prose, verdict
from tests import growth
from tests.growth import MEANS, MODEL, RUN, counts, files, fitted, messages
from tests.support import codes, run, study, write

HIDDEN_MODEL = (
    MODEL.replace("[states]", '[schedules.rate]\nvalues = ["r", "later"]\nchanges = ["t_change"]\n[states]')
    .replace("[parameters]", "[parameters]\nseen = { lower = 0 }\nlater = { lower = 0 }\nt_change = { time = true }")
    .replace('"r * y"', '"rate * y"')
    + 'known = "seen * y"\nat_first = "at(y, 0)"\n'
)
HIDDEN_RUN = (
    RUN.replace('of = "y"', 'of = "known"')
    .replace("N = 1e6", 'N = 1e12\nseen = "between(0.1, 10)"\nlater = "between(0.02, 0.25)"\nt_change = 40')
    .replace("[sampler]", "[forecast]\ndays = 20\n[sampler]")
)


def test_a_sound_run_has_no_finding():
    assert fitted().findings == []
    assert fitted().verdict == {"sampling": "pass", "model": "ok"}


def test_boarding_school_has_no_false_alarm(boarding_school):
    # The last day's Pareto k is near its limit, so Monte Carlo error decides whether that day gets a note.
    others = [
        found for found in boarding_school.findings if (found["code"], found["severity"]) != ("influential", "note")
    ]
    assert others == []
    assert boarding_school.reports.pareto_k.max() < 0.85


def test_a_fit_cut_short_fails_r_hat_and_ess():
    result = fitted("sampler.draws=20")
    assert {"r_hat", "ess"} <= set(codes(result, "fail"))
    assert result.verdict["sampling"] == "fail"
    assert result.sensitivity.empty


def test_multimodal_where_the_sign_is_unknown_and_the_modes_cannot_be_weighed(tmp_path):
    squared = RUN.replace('r = "between(0.02, 0.25)"', 'r = "root^2"\nroot = "normal(0, 0.3)"')
    path = files(tmp_path, run=squared)
    result = run(path, "sampler.draws=200", "sampler.starts=12", "sampler.warmup=50")
    assert "multimodal" in codes(result, "fail")
    assert "root is" in messages(result, "multimodal")
    assert "separate modes" in messages(result, "r_hat")
    assert "[sampler]" not in messages(result, "r_hat") + messages(result, "ess")
    assert "multimodal" not in codes(run(path, "parameters.root='normal(0.3, 0.05)'", "sampler.starts=12"))


def test_an_unknown_sign_gives_two_equal_modes(tmp_path):
    squared = RUN.replace('r = "between(0.02, 0.25)"', 'r = "root^2"\nroot = "normal(0, 0.3)"')
    result = run(files(tmp_path, run=squared), "sampler.draws=1000", "sampler.starts=12", "sampler.warmup=200")
    assert result.verdict["sampling"] == "pass"
    of_root = result.modes[result.modes.name == "root"]
    assert list(of_root.share) == pytest.approx([0.5, 0.5], abs=0.03)
    assert of_root["mean"].sum() == pytest.approx(0, abs=of_root.sd.max())


def test_solver_error_where_the_steps_are_too_long(tmp_path, boarding_school):
    # The state settles within a step, which a single step of the solver cannot follow.
    model = MODEL.replace('"recurrence"', '"ode"').replace('"r * y"', '"2.5 * (1e5 * r - y)"')
    path = files(tmp_path, counts(1e4 - 9980 * np.exp(-2.5 * np.arange(growth.DAYS))), model=model)
    result = run(path, "solver.substeps=1", "sampler.draws=300")
    assert "solver_error" in codes(result, "fail")
    assert "solver_error" not in codes(boarding_school)


@pytest.fixture(scope="module")
def hidden_path(tmp_path_factory):
    return files(tmp_path_factory.mktemp("hidden"), run=HIDDEN_RUN, model=HIDDEN_MODEL)


def test_unidentified_names_the_product_the_latent_state_and_the_output(hidden_path):
    result = run(hidden_path)
    said = messages(result, "unidentified")
    assert [combination["formula"] for combination in result.record["combinations"]] == ["seen * y1"]
    assert "not separately identifiable. The data constrain only seen * y1" in said
    assert "say little about later" in said
    assert "the unobserved infected people (y)" in said
    assert "at_first" in said
    assert "the forecast of infected" in said
    assert "doubling" not in said
    assert result.verdict == {"sampling": "pass", "model": "caution"}


def test_extrapolation_only_where_a_phase_has_no_data(hidden_path):
    assert "phase of later" in messages(run(hidden_path), "extrapolation")
    informed = run(hidden_path, "parameters.t_change=15")
    assert "extrapolation" not in codes(informed)
    assert "later" not in messages(informed, "unidentified")


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("parameters.t_change=2021-03-20", "(20 March 2021)"),
        ("parameters.t_change=2019-03-20", "(20 March 2019)"),
        ("scenarios.late.t_change=2021-03-20", "in the scenario late (20 March 2021)"),
        ("parameters.t_change=2020-05-20", ""),
        ("parameters.t_change=inf", ""),
    ],
)
def test_a_change_in_another_year_is_named(hidden_path, setting, said):
    found = " ".join(finding.message for finding in check_change_times(study(hidden_path, setting)))
    assert (said in found) if said else not found


def test_a_change_far_off_is_a_note_in_the_result(hidden_path):
    assert "extrapolation" in codes(run(hidden_path, "parameters.t_change=500"), "note")


def test_extrapolation_only_where_a_peak_is_at_the_end():
    fixed = ("parameters.y1=20", "parameters.r=0.1")
    assert "top" in messages(fitted(*fixed, "outputs.top='peak(y)'"), "extrapolation")
    assert "extrapolation" not in codes(fitted(*fixed, "outputs.top='peak(y * 2^(-t))'"))


def test_prior_conflict_needs_a_prior_that_is_both_wrong_and_strong():
    said = messages(fitted("parameters.r='between(0.078, 0.088)'"), "prior_conflict")
    assert "pull r above" in said
    assert "doubling" in said
    assert "prior_conflict" not in codes(fitted("parameters.r='between(0.094, 0.106)'"))
    assert "prior_conflict" not in codes(fitted("parameters.r='between(1e-8, 1e-3)'"))


def test_misfit_is_implausible_when_the_bands_miss_most_observations(tmp_path):
    result = run(files(tmp_path, counts(MEANS * np.tile([0.4, 1.6], growth.DAYS // 2))))
    assert "misfit" in codes(result, "implausible")
    assert result.verdict["model"] == "implausible"


def test_misfit_where_residuals_run_in_stretches(tmp_path):
    result = run(files(tmp_path, np.round(MEANS + 1.5 * np.sqrt(MEANS) * np.sin(np.arange(growth.DAYS) / 2))))
    assert "stretches" in messages(result, "misfit")
    assert result.verdict["model"] == "caution"


def test_misfit_only_where_the_forecast_misses_held_out_observations(tmp_path):
    flattened = counts(np.minimum(MEANS, MEANS[19]))
    assert "held-out" in messages(run(files(tmp_path, flattened), "data.until=2020-03-25"), "misfit")
    assert "misfit" not in codes(fitted("data.until=2020-03-25"))


def test_influential_names_the_mistyped_observation(tmp_path):
    values = counts()
    values[-1] *= 3
    result = run(files(tmp_path, values))
    assert "influential" in codes(result, "caution")
    assert "30 March 2020" in messages(result, "influential")


def test_impossible_state_above_the_population():
    result = fitted("parameters.N=200")
    assert "y is above the population of 200" in messages(result, "impossible_state")
    assert result.verdict["model"] == "implausible"


def test_impossible_state_below_zero(tmp_path):
    path = files(tmp_path, model=MODEL.replace('"r * y"', '"-r"'))
    assert "y is below 0" in messages(run(path, "parameters.y1=20", "parameters.r=1"), "impossible_state")
    assert "impossible_state" not in codes(run(path, "parameters.y1=20", "parameters.r=0.1"))


def test_data_notes_a_missing_value(tmp_path):
    values = counts()
    values[4] = np.nan
    result = run(files(tmp_path, values))
    assert codes(result) == codes(result, "note") == ["data"]
    assert "5 March 2020" in messages(result, "data")


def test_the_published_allometric_values_are_implausible():
    result = run("published-allometric")
    assert result.verdict == {"sampling": "none", "model": "implausible"}
    assert "15 March 2020" in messages(result, "impossible_state")


@pytest.mark.slow
def test_the_allometric_fit_names_the_identified_combinations():
    result = run("india-allometric")
    found = [set(combination["formula"].split(" * ")) for combination in result.record["combinations"]]
    assert all(product in found for product in ({"k", "beta", "n1"}, {"k", "beta", "n2"}, {"lambda", "y0^k"}))
    assert "undetected carriers (y)" in messages(result, "unidentified")


@pytest.mark.slow
@pytest.mark.parametrize("country", ["france", "spain", "italy", "switzerland"])
def test_the_unobserved_asymptomatics_depend_on_the_prior(country):
    findings = run(f"{country}-sair").findings
    said = [finding["message"] for finding in findings if "asymptomatic carriers (A)" in finding["message"]]
    assert "delta" in said[0].partition("strongly on")[2]


@pytest.mark.parametrize(
    ("severities", "expected"),
    [
        (["note"], ("pass", "ok")),
        (["fail", "caution"], ("fail", "caution")),
        (["caution", "implausible"], ("pass", "implausible")),
    ],
)
def test_each_verdict_follows_its_own_worst_finding(severities, expected):
    findings = [Finding("", severity, "") for severity in severities]
    assert tuple(verdict(findings, sampled=True).values()) == expected


def test_lists_read_as_prose():
    assert [in_prose("abc"[:count]) for count in (1, 2, 3)] == ["a", "a and b", "a, b and c"]
    assert in_prose("abcd", "or", most=2) == "a, b or 2 more"


SIR = 'model = "sir"\nstart = 2020-03-01\n[parameters]\nN = 1000\nI0 = 1\ngamma = 0.2\n[forecast]\ndays = 30'


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["parameters.beta='0.5 - t / 21'"], "beta is below its lower bound of 0 from 12 March 2020"),
        (
            ["parameters.beta=0.5", "scenarios.x.beta='0.5 - t / 21'"],
            "In the scenario x: beta is below its lower bound",
        ),
        (
            ["parameters.beta=0.5", "scenarios.x.beta='0.5 - t / 21'", "scenarios.x.from=2020-03-20"],
            "of 0 from 20 March 2020",
        ),
        (["schedules.beta={ values = [0.5, '0.5 - t / 21'], changes = [5] }"], "from 12 March 2020"),
        (["schedules.beta={ values = ['0.5 - t / 21', 0.1], changes = [5] }"], ""),
        (["parameters.beta='max(0.5 - t / 21, 0)'"], ""),
    ],
)
def test_a_formula_that_leaves_its_bounds_over_time_is_named(tmp_path, settings, said):
    found = messages(run(write(tmp_path, SIR), *settings), "impossible_state")
    assert (said in found) if said else not found
