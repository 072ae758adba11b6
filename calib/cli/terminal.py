"""Print a command's results to the terminal."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table

from calib.checks.schema import CODES
from calib.report import modes, words
from calib.report.estimates import Row, brief_rows
from calib.report.first_screen import first_screen
from calib.report.formatting import plain
from calib.report.scenarios import scenario_sentence
from calib.report.situation import Situation, generation_time_sentence, situation
from calib.results.comparison import Comparison
from calib.results.folder import REPORT
from calib.results.record import FindingRecord
from calib.results.result import Result

_VERDICT_COLOURS = {"pass": "green", "ok": "green", "caution": "yellow", "fail": "red", "implausible": "red"}


def print_summary(result: Result, folder: Path, *, quiet: bool) -> None:
    """Print a result's estimates, forecasts, verdicts and findings, and the path of its report.

    With `quiet`, nothing is printed unless the result cannot be trusted. Then the verdicts, the findings and the path
    go to standard error.
    """
    trusted = result.verdict["sampling"] != "fail" and result.verdict["model"] != "implausible"
    if quiet and trusted:
        return

    console = _console(stderr=quiet)
    if not quiet:
        _print_estimates(console, result)
    for question, answer, meaning in words.verdicts(result):
        console.print(f"{question}: {answer}. {meaning}", style=_VERDICT_COLOURS.get(answer))
    _print_findings(console, result)
    console.print(f"\nReport: {folder / REPORT}")


def print_comparison(comparison: Comparison) -> None:
    """Print the table of `calib compare`, and the remarks on it."""
    rows = [["", "elpd_loo", "se", "difference", "difference se", "p_loo", "highest k", "model"]]
    for fit in comparison.table.itertuples():
        scores = [f"{score:.1f}" for score in (fit.elpd_loo, fit.se, fit.difference, fit.difference_se, fit.p_loo)]
        rows.append([fit.fit, *scores, f"{fit.max_pareto_k:.2f}", fit.model])
    print_lines([*_aligned(rows), "", *comparison.remarks])


def print_lines(lines: Iterable[str], *, stderr: bool = False) -> None:
    """Print lines that may hold a user's text, without their control characters."""
    console = _console(stderr=stderr)
    for line in lines:
        console.print(plain(line))


def _print_findings(console: Console, result: Result) -> None:
    """Print the gravest warnings, and the notes on the input. Of the other findings, say only that there are some."""
    screen = first_screen(result.findings)
    on_fit = [note for note in screen.notes if note["code"] in CODES and CODES[note["code"]].needs == "fit"]
    on_input = [note for note in screen.notes if note not in on_fit]

    for finding in screen.warnings:
        console.print(_finding_line(finding))
    if screen.further_warnings:
        console.print(f"  The report has {screen.further_count}.")
    for finding in on_input:
        console.print(_finding_line(finding))
    if on_fit:
        codes = dict.fromkeys(note["code"] for note in on_fit)
        console.print(f"  The report has notes on the fit: {', '.join(codes)}.")


def _finding_line(finding: FindingRecord) -> str:
    return plain(f"  {finding['severity']} ({finding['code']}): {finding['message']}")


def _print_estimates(console: Console, result: Result) -> None:
    """Print the title, the period, the table of estimates, the forecasts and the scenarios."""
    console.print(plain(result.record["title"]), style="bold")
    console.print(words.period(result))

    now = situation(result)
    rows = [] if now else brief_rows(result)
    if now:
        _print_situation(console, now)
    if rows:
        table = _estimates_table(rows, with_diagnostics=result.verdict["sampling"] != "none")
        console.print("", table, "", sep="\n", soft_wrap=False)

    if generation_time := generation_time_sentence(result):
        console.print(plain(generation_time) + "\n")
    for sentence in modes.sentences(result):
        console.print(plain(f"{sentence} The report and modes.csv have each one's estimates.") + "\n", style="bold")
    for line in (*words.forecast_sentences(result), *_scenario_lines(result), ""):
        console.print(plain(line))


def _print_situation(console: Console, now: Situation) -> None:
    console.print(f"\n{now.direction}" if now.direction else "", style="bold")
    for fact in now.facts:
        console.print(plain(f"  {fact.label}: {fact.value}"))
    if now.weeks.rows:
        console.print()
        for line in _aligned([now.weeks.headings, *now.weeks.rows]):
            console.print(plain(f"  {line}"))
    console.print("\nBrackets hold 95% intervals. summary.csv has R_now and every other estimate.")


def _estimates_table(rows: Sequence[Row], *, with_diagnostics: bool) -> Table:
    headings = ["median", "95% interval"]
    if with_diagnostics:
        headings += ["ESS", "R-hat"]

    table = Table("", box=None, padding=(0, 1))
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        cells = [row.name, row.median, row.interval]
        if with_diagnostics:
            cells += [row.ess, row.r_hat]
        table.add_row(*cells)
    return table


def _scenario_lines(result: Result) -> list[str]:
    """Describe the first few scenarios, and say how many more there are."""
    _baseline, *scenarios = result.record["scenarios"]
    lines = [f"{name}: {scenario_sentence(result, name)}" for name in scenarios[: words.MAX_SCENARIOS]]
    not_shown = len(scenarios) - len(lines)
    if not_shown:
        lines.append(f"The report has {not_shown} more scenarios.")
    return lines


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align the first column to the left and the others to the right.

    Rich's `Table` is not used here, because it would cut a long folder name to fit the terminal.
    """
    name_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  ".join([name.ljust(name_width), *padded]))
    return lines


def _console(*, stderr: bool) -> Console:
    """Return a console that prints text as it is given, with no markup, highlighting or line breaks of its own."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
