"""Run the bundled studies, and rebuild the tables and figures of the pages under docs/models/.

    python docs/rebuild.py [--reuse] [FOLDER]

Results go to FOLDER (results/ by default). With --reuse, those that are there already are not run again.
A page marks each table with `<!-- KIND RUN... -->` and `<!-- end -->`, and links each figure as `RUN--FIGURE.png`.
"""

import argparse
import functools
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from calib.report.words import number
from calib.results.folder import read_folder
from calib.results.result import Result

DOCS = Path(__file__).parent
Load = Callable[[str], Result]

SAIR_TABLE_I = {
    "france": ("0.234 ± 0.01", "0.034 ± 0.002", "0.037 ± 0.004", "0.15 ± 0.007"),
    "spain": ("0.28 ± 0.008", "0.05 ± 0.003", "0.055 ± 0.002", "0.2 ± 0.01"),
    "italy": ("0.25 ± 0.009", "0.042 ± 0.002", "0.047 ± 0.002", "0.14 ± 0.009"),
    "switzerland": ("0.29 ± 0.01", "0.03 ± 0.004", "0.05 ± 0.003", "0.053 ± 0.004"),
}
SAIR_TABLE_II = {
    "france": (6, 56, 12, 6),
    "spain": (4.3, 53, 8.2, 4.1),
    "italy": (4, 51, 7.7, 4),
    "switzerland": (5.6, 52, 10, 4.5),
}
"""Both from Kaushal and others (2020)."""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def estimate(result: Result, name: str, scenario: str | None = None) -> str:
    rows = result.summary if scenario is None else result.scenarios[result.scenarios.scenario == scenario]
    low, median, high = (number(rows.set_index("name")[key][name]) for key in ("q0.025", "q0.5", "q0.975"))
    return median if low == high else f"{median} ({low} to {high})"


def published_value(published: Result, fitted: Result, name: str) -> str:
    """For a phase, such as `alpha[2]`, the published schedule's value in the middle of the fitted run's phase."""
    quantities = published.record["quantities"]
    schedule, _, phase = name.rstrip("]").partition("[")
    if schedule in quantities and quantities[schedule]["role"] == "schedule":
        edges = [
            fitted.clock.t0,
            *(change["time"] for change in fitted.record["changes"]),
            fitted.record["last_fitted"],
        ]
        day = fitted.clock.date((edges[int(phase) - 1] + edges[int(phase)]) / 2 if phase else edges[1])
        rows = published.trajectories.query("scenario == 'baseline'")
        return f"{rows[rows.variable == schedule].set_index('date')['mean'][str(day)]:g}"
    value = quantities.get(name, {}).get("fixed")
    return "" if value is None else number(value)


def parameters(load: Load, published: str, fitted: str) -> str:
    result, rows = load(fitted), []
    for name in result.summary.name:
        quantity, printed = result.record["quantities"][name], published_value(load(published), result, name)
        if printed or quantity["estimated"]:
            prior = f"`{quantity['written']}`" if quantity["estimated"] else "derived"
            rows.append([f"`{name}`", quantity["about"], prior, printed, estimate(result, name)])
    return table(["Name", "Meaning", "Prior", "Published", "Posterior median (95%)"], rows)


def forecasts(load: Load, *names: str) -> str:
    rows = []
    for name in names:
        result = load(name)
        (series,) = result.record["series"]
        observed, drawn = (
            result.posterior[group][series].values for group in ("observed_data", "posterior_predictive")
        )
        bands = [np.quantile(drawn, [tail, 1 - tail], axis=(0, 1)) for tail in (0.025, 0.25)]
        fitted = [f"{np.mean((observed >= low) & (observed <= high)):.0%}" for low, high in bands]
        held = result.forecast.query("scenario == 'baseline' and held_out")
        last, inside = held.iloc[-1], held.observed.between(held["q0.025"], held["q0.975"]).sum()
        said = f"{number(last['q0.5'])} ({number(last['q0.025'])} to {number(last['q0.975'])})"
        verdict = ", ".join(result.verdict.values())
        rows.append(
            [
                f"`{name}`",
                verdict,
                " and ".join(fitted),
                f"{inside} of {len(held)}",
                f"{last.date:%d %b}",
                said,
                number(last.observed),
            ]
        )
    header = ["Run", "Verdicts", "Fitted reports in the 95% and 50% bands", "Held-out days in the 95% band"]
    return table([*header, "Last day", "Forecast (95%)", "Reported"], rows)


def sair_parameters(load: Load) -> str:
    names, rows = ("alpha0", "gamma", "delta1", "beta1"), []
    for country, printed in SAIR_TABLE_I.items():
        rows.append([country.title(), "paper", *printed, ""])
        rows.append(["", "posterior", *(estimate(load(f"{country}-sair"), name) for name in (*names, "epsilon"))])
    return table(["Country", "", *(f"`{name}`" for name in (*names, "epsilon"))], rows)


def sair_peaks(load: Load) -> str:
    names, rows = ("peak_I", "peak_M", "Ic_at_peak_I", "Ic_at_peak_M"), []
    for country, printed in SAIR_TABLE_II.items():
        rows.append([country.title(), "paper's Table II", *printed])
        rows.append(["", "from its Table I", *(estimate(load("published-sair"), name, country) for name in names)])
        rows.append(["", "posterior", *(estimate(load(f"{country}-sair"), name, "no_lockdown") for name in names)])
    return table(["Country", "", *(f"`{name}`" for name in names)], rows)


TABLES: dict[str, Callable[..., str]] = {
    maker.__name__: maker for maker in (parameters, forecasts, sair_parameters, sair_peaks)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("results"))
    parser.add_argument("--reuse", action="store_true")
    arguments = parser.parse_args()

    @functools.cache
    def load(name: str) -> Result:
        folder = arguments.folder / name
        if not (arguments.reuse and folder.exists()):
            print(f"Running {name}", file=sys.stderr)
            subprocess.run([sys.executable, "-m", "calib.run", name, "--quiet", "--out", folder], check=True)
        return read_folder(folder)

    def rebuilt(block: re.Match[str]) -> str:
        kind, *runs = block[1].split()
        return f"<!-- {block[1]} -->\n{TABLES[kind](load, *runs)}\n<!-- end -->"

    for page in (DOCS.parent / "README.md", *sorted((DOCS / "models").glob("*.md"))):
        text = re.sub(r"<!-- (?!end)(.+?) -->\n.*?<!-- end -->", rebuilt, page.read_text(encoding="utf-8"), flags=re.S)
        page.write_text(text, encoding="utf-8")
        for name, figure in re.findall(r"figures/([\w-]+?)--([\w-]+)\.png", text):
            load(name)
            shutil.copyfile(
                arguments.folder / name / "figures" / f"{figure}.png", DOCS / "figures" / f"{name}--{figure}.png"
            )


if __name__ == "__main__":
    main()
