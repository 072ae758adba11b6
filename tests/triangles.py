"""Simulate counts that are reported late, without using the package."""

import numpy as np
import pandas as pd
from scipy import stats

FIRST_DAY = pd.Timestamp("2024-01-01")


def line_list(seed, days=70, level=150, growth=0.02, mean_delay=5, dispersion=30):
    """Return every case with its `onset` and its `report`. Nothing is reported on a Sunday."""
    rng = np.random.default_rng(seed)
    means = level * np.exp(growth * (np.arange(days) - days))
    onsets = np.repeat(np.arange(days), rng.negative_binomial(dispersion, dispersion / (dispersion + means)))
    reports = onsets + (
        rng.random(len(onsets)) + stats.gamma.rvs(2, scale=mean_delay / 2, size=len(onsets), random_state=rng)
    )
    reports = reports.astype(int)
    reports += reports % 7 == 6
    return pd.DataFrame(
        {"onset": FIRST_DAY + pd.to_timedelta(onsets, "D"), "report": FIRST_DAY + pd.to_timedelta(reports, "D")}
    )


def known(cases):
    """Return the cases that were reported by the last onset."""
    return cases[cases.report <= cases.onset.max()]


def increments(cases):
    return cases.groupby(["onset", "report"]).size().rename("n").reset_index()


def releases(cases):
    """Return each day's whole table of counts by onset."""
    days = pd.date_range(cases.onset.min(), cases.report.max())
    added = pd.crosstab(cases.onset, cases.report).reindex(index=days, columns=days, fill_value=0)
    table = added.cumsum(axis=1).rename_axis(index="onset", columns="as_of").stack().rename("n").reset_index()
    return table[table.onset <= table.as_of]
