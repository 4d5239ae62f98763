"""The table ``sensitivity``: whether the data or the prior decide each quantity in each cell."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.diagnostics.power_scaling import sensitivities
from bayes_sf.bayes.samplers.draws import DrawValues

WEAK, STRONG = 0.03, 0.25
"""The likelihood hardly matters below the first, where it gives a third of the precision or less.
Above the second, doubling a power would move the result by more than a standard deviation."""


def sensitivity_table(
    model: Model, values: DrawValues, quantities: Mapping[str, np.ndarray], centres: pd.DataFrame
) -> pd.DataFrame:
    """For those of the quantities (chain, draw, B) that vary. The B centres are indexed by cell."""
    draws = list(quantities.values())
    cells = np.tile(centres.index, len(quantities))
    quantity = np.repeat(list(quantities), len(centres))
    varying = np.concatenate([np.ptp(d, axis=(0, 1)) > 1e-12 * np.abs(d[0, 0]) for d in draws])
    prior, likelihood = sensitivities(model, values.sites, values.log_prior, draws)
    # A hard bound decides without showing in the prior's sensitivity.
    decided = np.where((likelihood < WEAK) | (likelihood < prior), "prior", "data")
    columns: Mapping[str, np.ndarray] = {
        "cell": cells,
        **{key: centres.loc[cells, key].to_numpy(float) for key in ("x", "Q2")},
        "quantity": quantity,
        "prior": prior.astype(float),
        "likelihood": likelihood.astype(float),
        "diagnosis": np.where(np.minimum(prior, likelihood) > STRONG, "conflict", decided),
    }
    return pd.DataFrame(columns)[varying].sort_values("cell", kind="stable", ignore_index=True)
