"""Describe each of several modes for a result: the rows of `modes.csv`, and the key `modes` of the record."""

import numpy as np
import pandas as pd

from calib.forecast.tables import scalar_table, stacked
from calib.inference.mode_summary import Labels, Quantities, summarise_modes
from calib.results.record import ModesRecord
from calib.results.result import MODE_COLUMNS


def modes_table(labels: Labels | None, quantities: Quantities) -> pd.DataFrame:
    """Return each quantity's statistics within each mode. There are no rows unless the draws lie in several."""
    if labels is None or np.ptp(labels) == 0:
        return pd.DataFrame(columns=MODE_COLUMNS)
    tables = []
    for mode in np.unique(labels):
        is_in_mode = labels == mode
        table = scalar_table({name: values[is_in_mode] for name, values in quantities.items()})
        tables.append(table.assign(mode=int(mode), share=is_in_mode.mean()))
    return stacked(tables, MODE_COLUMNS)


def modes_record(labels: Labels | None, quantities: Quantities) -> ModesRecord | None:
    """Return the modes' shares and the quantities that tell them apart, or None unless the draws lie in several."""
    if labels is None or np.ptp(labels) == 0:
        return None
    summary = summarise_modes(labels, quantities)
    return {
        "shares": [
            {"mode": mode.mode, "draws": mode.draws, "share": mode.share, "mcse": mode.mcse} for mode in summary.shares
        ],
        "separating": [{"name": quantity.name, "separation": quantity.separation} for quantity in summary.separating],
    }
