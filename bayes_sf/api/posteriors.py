"""Summaries and comparisons of draws."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_sf.api.result import AnyResult, record_of
from bayes_sf.errors import InputError


def summary(result: AnyResult) -> pd.DataFrame:
    """ArviZ's summary of a posterior, or of the sampling distributions that `compare` kept."""
    from bayes_sf.bayes.diagnostics import with_arviz

    return with_arviz.summary(record_of(result).draws())


def loo(posteriors: Mapping[str, AnyResult]) -> pd.DataFrame:
    """Rank posteriors of the same points by leave-one-out cross-validation, best first.

    ``unreliable`` counts the points whose Pareto k is too high for the estimate to hold.
    """
    records = {name: record_of(tree) for name, tree in posteriors.items()}
    if not records or any("loo" not in record.info for record in records.values()):
        raise InputError("Give a dict from names to results of sample that have a LOO.")
    first, *others = (record.groups["observed_data"]["value"] for record in records.values())
    if not all(first.equals(other) for other in others):
        raise InputError(
            "These posteriors describe different points, as happens where one prior leaves out "
            "unsolvable cells. Select the same points for all."
        )
    table = pd.DataFrame({name: record.info["loo"] for name, record in records.items()}).T
    table = table.sort_values("elpd", ascending=False).astype({"unreliable": int})
    each = np.stack([records[name].tables["points"]["elpd"] for name in table.index])
    if table["unreliable"].any():
        warnings.warn("Some Pareto k are too high, so this ranking is rough.", stacklevel=2)
    return table.drop(columns="k_limit").assign(
        difference=(each - each[0]).sum(axis=1),
        difference_se=np.sqrt(len(first) * (each - each[0]).var(axis=1)),
    )
