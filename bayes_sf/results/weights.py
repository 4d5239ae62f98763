"""The tables ``weights`` and ``history`` of a fit, and the arrays that they are made from."""

import numpy as np
import pandas as pd

from bayes_sf.core.estimate import Estimate
from bayes_sf.errors import InputError
from bayes_sf.results.extraction import Extraction

_LARGEST = 2_000_000
"""Weights that reach across cells: results times points."""


def stored(estimate: Estimate) -> dict[str, np.ndarray]:
    """Weights across cells are kept as the projector's factors, unless they are too many."""
    projector = estimate.projector
    arrays = {"weights": np.asarray(projector.weights)}
    for key in ("history", "a"):
        if isinstance(found := estimate.details.get(key), np.ndarray):
            by_cell = len(found.shape) > 1 and len(found) == len(estimate.values)
            arrays |= {key: found} if by_cell else {}
    gain, probe, rows = projector.gain, projector.probe, projector.rows
    if gain is None or probe is None or rows is None or not probe.size:
        return arrays | {"weights_rows": np.zeros(0, int)}
    if estimate.values.size * len(rows) > _LARGEST:
        return arrays
    factors = {"weights_gain": gain, "weights_probe": probe, "weights_rows": rows}
    return arrays | {key: np.asarray(array) for key, array in factors.items()}


def weights_table(fit: Extraction) -> pd.DataFrame:
    """``θ = Σ weight × (value − offset)``, where ``point`` is a row of the table ``points``.

    A point of another cell has a row only if it has a weight.
    """
    if "weights_rows" not in fit.arrays:
        raise InputError(
            "This result does not keep its weights: it is a prediction, or too large, or was saved "
            "by an earlier version. For a fit, take the projector of sf.estimators."
        )
    own, rows = fit.arrays["weights"], fit.arrays["weights_rows"]
    home = fit.tables["points"]["cell"].to_numpy()
    point, k = np.divmod(np.arange(own.size), own.shape[1])
    table = pd.DataFrame({"cell": home[point], "k": k, "point": point, "weight": own.ravel()})
    if len(rows):
        across = fit.arrays["weights_gain"] @ fit.arrays["weights_probe"].T
        cell, k, row = np.nonzero(across)
        more = {"cell": cell, "k": k, "point": rows[row], "weight": across[cell, k, row]}
        table = pd.concat([table, pd.DataFrame(more)])
    table = table[fit.solved.to_numpy()[table["cell"]]]
    table = table.groupby(["cell", "k", "point"], as_index=False).sum()
    names = np.array(fit.info["derivation"]["functions"], object)
    return table.assign(function=names[table["k"]])[["point", "cell", "function", "weight"]]


def history_table(fit: Extraction) -> pd.DataFrame:
    """The loss of each solved cell, from the start to the last step that changed it."""
    losses = fit.arrays["history"]
    moving = (losses != losses[:, -1:])[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    kept = np.hstack([np.ones((len(losses), 1), bool), moving[:, :-1]])
    cell, step = np.nonzero(kept & fit.solved.to_numpy()[: len(losses), None])
    return pd.DataFrame({"cell": cell, "step": step, "loss": losses[cell, step]})
