"""The result of simulation-based calibration."""

import numpy as np
import pandas as pd

from bayes_sf.preparation.setup import Setup
from bayes_sf.remarks import note, warning
from bayes_sf.results.display import sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.info import Info
from bayes_sf.results.labelling import labels
from bayes_sf.results.record import Record

LEVEL = 0.01
"""The chance that a correct model fails, at most."""


class Calibration(Record):
    kind = "calibrate"
    heading = "Calibration"
    figures = ("ranks",)

    def verdict(self) -> tuple[str, ...]:
        info = self.info
        outcome = "passes" if info["converged"] else "FAILS"
        return (
            f"Calibration {outcome} over {info['toys']} runs: p = {info['p_value']:.2g} overall.",
        )

    def sections(self, detailed: bool = False) -> list[Section]:
        return [Section("Flatness of the ranks", sections.plain(self.tables["results"]))]


def label_calibration(
    setup: Setup, info: Info, ranks: np.ndarray, p_values: np.ndarray, diverged: int
) -> Calibration:
    """From histograms (B, K, bins) and their p-values. ``info`` has ``prior`` and ``toys``."""
    # Bonferroni's bound holds however the functions are correlated.
    p_value = min(float(p_values.min()) * p_values.size, 1.0)
    centres = pd.concat([setup.centres.drop(columns="n")] * len(setup.functions), ignore_index=True)
    table = pd.DataFrame({"function": np.repeat(setup.functions, len(ranks))}).join(centres)
    result = Calibration(
        {"results": labels.in_order(table.assign(p_value=p_values.T.ravel()))},
        {**info, "p_value": p_value, "converged": p_value >= LEVEL},
        {"ranks": ranks},
    )
    result.remark(note(f"The prior is {info['prior']}."))
    if diverged:
        result.remark(warning(f"{diverged} of {info['toys']} runs had a divergence."))
    return result
