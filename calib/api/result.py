"""The public `Result`, with its methods to save, project and plot, and `load`, which reads one from its folder."""

import os
import tomllib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calib.api.frames import as_csv_files
from calib.api.inputs import TomlConverter, When, as_mapping, horizon_settings, model_document
from calib.data.read.opening import supplying_tables
from calib.data.read.series import read_series
from calib.errors import InputError
from calib.model.baseline import BASELINE
from calib.model.run import Run, build_run
from calib.model.schedules import column_name
from calib.report import estimates, formatting, modes, words
from calib.results import result
from calib.results.folder import read_folder, write_folder
from calib.results.lock import lock_folder
from calib.study.observed import Readings
from calib.study.stored import from_dataset
from calib.study.study import build_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(result.Result):
    """Everything that a run produced. `fit`, `simulate` and `load` each return one.

    Attributes:
        summary: The estimated parameters and the scalar outputs.
        forecast: The posterior predictive distribution, which includes observation error.
        trajectories: States, flows, schedules and outputs over time.
        posterior: The draws, in the groups that ArviZ expects.
        verdict: Whether the "sampling" passed, and whether the "model" should be believed.
        findings: What the checks found: each has a "code", a "severity" and a "message".
        record: The contents of `run.json`.

    Every other table in a results folder is also an attribute, with the same name as its file.
    """

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write the same folder as `calib run`, and return its path. It is written completely or not at all."""
        from calib.report.page import render

        path = _as_path(folder)
        with lock_folder(path):
            pages = render(self) if report else {}
            write_folder(path, self, pages)
        return path

    def project(
        self,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        until: When | None = None,
        days: float | None = None,
        model: Any = None,
    ) -> "Result":
        """Return a new result from the same draws, with more scenarios or another horizon. Nothing is refitted.

        Args:
            scenarios: For each name, the keys of a `[scenarios.NAME]` table. These are added to the run's scenarios,
                and replace any of the same name.
            until: The last date of the forecast.
            days: The length of the forecast, in place of `until`.
            model: A model written in Python. A result holds its model's equations, so this is never needed: if it is
                given, it must be the model that was fitted.
        """
        record = self.record
        document = tomllib.loads(record["run_text"])
        inline_files = {"model": tomllib.loads(record["model_text"]), "priors": tomllib.loads(record["priors_text"])}

        converter = TomlConverter()
        if model is not None and converter.convert(model_document(model), "model") != inline_files["model"]:
            raise InputError("model: this is not the model that was fitted. Leave it out, or fit again.")
        new_scenarios = converter.convert(as_mapping(scenarios, "scenarios"), "scenarios")
        document["scenarios"] = document.get("scenarios", {}) | new_scenarios
        converter.apply_settings(document, horizon_settings(until, days))
        csv_files = as_csv_files(converter.frames, document)

        run = build_run(Path(record["name"]), document, inline_files)
        stored = from_dataset(self.posterior["constant_data"].to_dataset())
        with supplying_tables(csv_files):
            readings = _with_new_covariates(stored, run, new_scenarios)
        study = build_study(run, readings)

        from calib.jit.compiler import configure_as_guest
        from calib.workflows.project import project_again

        configure_as_guest()
        return with_methods(project_again(self, study), warn=True)

    def plot_forecast(
        self,
        series: str | None = None,
        *,
        scenario: str = BASELINE,
        increments: bool = False,
        log: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a series' observations, with the median and bands of its posterior predictive distribution.

        The default is the first series. With `increments`, a cumulative series is drawn as incidence.
        """
        from calib.report.plots.single import plot_forecast

        return plot_forecast(self, series, scenario, increments, log, ax)

    def plot_trajectory(
        self,
        variable: str,
        *,
        scenarios: str | Sequence[str] = BASELINE,
        log: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a state, flow, schedule or output in one or more scenarios. An array has a line for each element."""
        from calib.report.plots.single import plot_trajectory

        return plot_trajectory(self, variable, scenarios, log, ax)

    def plot_posterior(self, name: str, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the posterior of a quantity in `summary`, over its prior."""
        from calib.report.plots.single import plot_posterior

        return plot_posterior(self, name, ax)

    def __repr__(self) -> str:
        verdict = self.verdict
        return f"<Result of {self.record['title']!r}: sampling {verdict['sampling']}, model {verdict['model']}>"

    def __str__(self) -> str:
        lines = [self.record["title"], *modes.sentences(self), *words.summary_sentences(self, words.MAX_SCENARIOS)]
        lines += [f"{question}: {answer}. {meaning}" for question, answer, meaning in words.verdicts(self)]
        lines += [f"  {finding['severity']} ({finding['code']}): {finding['message']}" for finding in self.findings]
        return "\n".join(map(formatting.plain, lines))

    def _repr_html_(self) -> str:
        from calib.report.first_screen import first_screen
        from calib.report.page import template
        from calib.report.situation import generation_time_sentence, situation

        screen = first_screen(self.findings)
        page = template("notebook.html")
        return page.render(
            result=self,
            screen=screen,
            situation=situation(self),
            generation_time=generation_time_sentence(self),
            estimates=estimates,
            modes=modes,
            words=words,
        )


def with_methods(plain: result.Result, *, warn: bool = False) -> Result:
    """Return a workflow's result as a public `Result`. With `warn`, warn if it failed its checks."""
    if warn and (plain.verdict["sampling"] == "fail" or plain.verdict["model"] == "implausible"):
        # The warning points at the user's call of the public function that called this one.
        warnings.warn(f"This result cannot be trusted. {plain.findings[0]['message']}", stacklevel=3)
    return Result(**{field.name: getattr(plain, field.name) for field in fields(plain)})


def load(folder: str | os.PathLike[str]) -> Result:
    """Read the result that `calib run` or `Result.save` wrote to a folder. No code in the folder is run."""
    return with_methods(read_folder(_as_path(folder)), warn=True)


def _with_new_covariates(stored: Readings, run: Run, new_scenarios: Iterable[str]) -> Readings:
    """Return the stored series, with the covariates that `run` needs. Only those of new scenarios are read."""
    # A scenario that replaces one of the same name must not inherit its covariates.
    replaced = set()
    for scenario in new_scenarios:
        replaced |= {column_name(schedule, scenario) for schedule in run.settings.scenarios[scenario].schedules}

    covariates = {
        name: series for name, series in stored.inputs.items() if name in run.covariates and name not in replaced
    }
    for name, covariate in run.covariates.items():
        if name not in covariates:
            covariates[name] = read_series(covariate.source)
    return stored._replace(inputs=covariates)


def _as_path(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder: give a path, not a {type(folder).__name__}.")
    return Path(folder).expanduser()
