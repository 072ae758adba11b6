"""Simulate data/late_reports.csv, for the bundled run late-reports.

python examples/late_reports.py > data/late_reports.csv
"""

import sys

import numpy as np
import pandas as pd

FIRST_DAY = pd.Timestamp("2024-01-01")
DAYS = 70
LEAD_IN = 30
SATURDAY = 5

rng = np.random.default_rng(1)


def gamma(mean: float, sd: float, size: int) -> np.ndarray:
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, size)


def reproduction_number(day: int) -> float:
    return float(np.interp(day, [14, 24, 44, 49], [1.4, 0.85, 0.85, 1.25]))


# Each infection has a time of its own, and is caused by one of a generation time before.
by_generation = [rng.uniform(-LEAD_IN - 5, -LEAD_IN, 40)]
while len(latest := by_generation[-1]):
    children = np.repeat(latest, rng.poisson(rng.gamma(5, 1 / 5, len(latest))))
    children = np.tile(children, 2) + gamma(4.7, 2.9, 2 * len(children))
    is_infected = rng.random(len(children)) < [reproduction_number(int(time)) / 2 for time in children]
    by_generation.append(children[is_infected & (children < DAYS)])

infections = np.concatenate(by_generation)
onsets = infections + rng.lognormal(1.61, 0.47, len(infections))
reports = np.floor(onsets + gamma(6, 4, len(onsets))).astype(int)
reports += np.where(reports % 7 >= SATURDAY, 7 - reports % 7, 0)  # Nothing is reported at weekends.

is_known = (onsets >= 0) & (reports < DAYS)
days = {"onset": np.floor(onsets[is_known]), "reported": reports[is_known]}
cases = pd.DataFrame({name: FIRST_DAY + pd.to_timedelta(values, "D") for name, values in days.items()})
cases.value_counts().sort_index().rename("cases").to_csv(sys.stdout, lineterminator="\n")
