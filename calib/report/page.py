"""The report: one page that needs nothing but itself."""

import base64

import jinja2

from calib.report import words
from calib.report.figures import Drawn, draw_all
from calib.results.folder import REPORT
from calib.results.result import Result
from calib.spec.scenarios import BASELINE


def render(result: Result) -> dict[str, bytes]:
    """The page and its figures, by their paths in the results folder."""
    figures = draw_all(result)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calib.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": words.number, "embedded": _embedded}
    outputs: dict[str, dict[str, tuple[str, str]]] = {}
    for line in result.scenarios.to_dict("records"):
        outputs.setdefault(line["scenario"], {})[line["name"]] = words.median_and_interval(result, line)
    # An output that no scenario moves is in the summary already.
    moved = [
        name
        for name, usual in outputs.get(BASELINE, {}).items()
        if any(one.get(name) != usual for one in outputs.values())
    ]
    page = environment.get_template("report.html").render(
        result=result,
        record=result.record,
        words=words,
        figures=figures,
        rows=words.summary_rows(result),
        outputs=outputs,
        moved=moved,
    )
    files = {REPORT: page.encode()}
    for figure in figures:
        files |= {f"figures/{figure.name}.png": figure.png, f"figures/{figure.name}.svg": figure.svg}
    return files


def _embedded(figure: Drawn) -> str:
    kind, content = ("svg+xml", figure.svg) if len(figure.svg) < len(figure.png) else ("png", figure.png)
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
