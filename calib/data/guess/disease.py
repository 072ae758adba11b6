"""Choose the disease for a first run file. The data cannot tell it, so it is always asked for or marked."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from calib.config import schema
from calib.config.diseases import GENERATION_TIME, diseases
from calib.config.toml_text import toml_value
from calib.data.guess.draft import Draft
from calib.data.guess.headers import mentions
from calib.data.guess.questions import Ask, Option, Question, Questions

OTHER = "other"
"""The answer for a disease that has no published values here."""


class DiseaseChoice(NamedTuple):
    name: str
    unanswered: Sequence[Question] = ()


def has_generation_time(model: schema.ModelFile) -> bool:
    return GENERATION_TIME in model.parameters or GENERATION_TIME in model.delays


def choose_disease(hints: Sequence[str], ask: Ask | None) -> DiseaseChoice:
    """Ask for the disease. The proposal is one that the `hints` name, such as a file's name, or else the first."""

    def length_of_mention(name: str) -> int:
        spellings = [spelling.replace("-", " ") for spelling in (name, *diseases()[name].other_names)]
        found = [words for words in spellings if mentions(" ".join(hints), rf"\b{re.escape(words)}\b")]
        return max(map(len, found), default=0)

    options = [Option(name, toml_value(name)) for name in sorted(diseases(), key=length_of_mention, reverse=True)]
    options.append(Option(OTHER, OTHER, f"give its {GENERATION_TIME} under [delays] instead"))
    questions = Questions(ask)
    name = questions.decide("disease", "Which disease is this? It sets the generation time, and so Rt.", options)
    return DiseaseChoice(name, questions.unanswered)


def write_disease(draft: Draft, choice: DiseaseChoice) -> None:
    """Write the key `disease`, which must come before any table."""
    if choice.name == OTHER:
        return
    if choice.unanswered:
        remark = "a guess, which sets the generation time and so Rt. calib list names the other diseases"
        draft.set_for_editing("disease", toml_value(choice.name), remark)
    else:
        draft.set("disease", toml_value(choice.name), "sets the generation time. To give your own, use [delays]")


def write_delays(draft: Draft, choice: DiseaseChoice | None, model: schema.ModelFile) -> None:
    """Write a placeholder for each delay that neither the model nor the disease gives."""
    lacking = {name: delay.about for name, delay in model.delays.items() if delay.mean is None and delay.pmf is None}
    if choice and choice.name == OTHER and GENERATION_TIME in model.parameters:
        lacking[GENERATION_TIME] = "from one infection to those that it causes"
    if choice and choice.name != OTHER:
        lacking = {name: about for name, about in lacking.items() if name not in diseases()[choice.name].delays}
    if lacking:
        draft.table("delays")
    for name, about in lacking.items():
        remark = f"the days {' '.join(about.split()) or 'of this delay'}. These numbers are only placeholders"
        draft.set_for_editing(name, "{ mean = 5, sd = 3 }", remark)
