"""A tiny recurrence for tests of checks and reports. Every variation in numbers alone shares its compiled code."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support import run, write

DAYS = 30
MODEL = """
kind = "recurrence"
population = "N"

[parameters]
N = { lower = 0, about = "population" }
y1 = { lower = 0, about = "infected people at first" }
r = { lower = 0, symbol = "ρ", about = "daily growth" }

[states]
y = { value = "y1", about = "infected people" }

[flows]
infection = { to = "y", rate = "r * y", about = "new infections" }

[outputs]
doubling = { value = "log(2) / log(1 + r)", about = "days to double" }
"""
RUN = """
title = "Growth"
start = 2020-03-01

[data]
file = "data.csv"

[observe.infected]
kind = "current"
of = "y"
noise = "poisson"

[parameters]
N = 1e6
y1 = "between(2, 200)"
r = "between(0.02, 0.25)"

[scenarios.slower]
r = "baseline(r) / 2"

[sampler]
starts = 4
"""
MEANS = 20 * 1.1 ** np.arange(DAYS)


def counts(means=MEANS):
    return np.random.default_rng(3).poisson(means).astype(float)


def files(folder, values=None, *, run=RUN, model=MODEL):
    data = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=DAYS)})
    return write(folder, run, model=model, data=data.assign(infected=counts() if values is None else values))


@functools.cache
def fitted(*settings):
    """The fit to sound data. It is shared between tests, so none may change it."""
    with tempfile.TemporaryDirectory() as folder:
        return run(files(Path(folder)), *settings)


def messages(result, code):
    return " ".join(one["message"] for one in result.findings if one["code"] == code)
