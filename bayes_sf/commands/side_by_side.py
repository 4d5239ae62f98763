"""Results beside each other: ArviZ's summary, a ranking by cross-validation, and one figure."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError
from bayes_sf.report.extras import Published
from bayes_sf.results import storage
from bayes_sf.results.result import AnyResult, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def summary(result: AnyResult) -> pd.DataFrame:
    """ArviZ's summary of a posterior, or of the sampling distributions that `compare` kept."""
    from bayes_sf.bayes import diagnostics

    return diagnostics.summary(Result(result).draws())


def loo(posteriors: Mapping[str, "AnyResult | str | os.PathLike[str]"]) -> pd.DataFrame:
    """Rank posteriors, or their saved files, by leave-one-out cross-validation, best first.

    They are compared on the points that all of them have, which the column ``points`` counts.
    ``unreliable`` counts those whose Pareto k is too high for the estimate to hold.
    """
    given = posteriors.items() if isinstance(posteriors, Mapping) else ()
    results = {
        name: storage.read(each) if isinstance(each, str | os.PathLike) else Result(each)
        for name, each in given
    }
    if not results or any("loo" not in result.info for result in results.values()):
        raise InputError("Give a dict from names to results of sample that have a LOO.")
    if len({result.info["likelihood"] == "poisson" for result in results.values()}) > 1:
        raise InputError(
            "The probability of a count cannot be ranked against the density of a value. Give all "
            "posteriors the poisson likelihood, or none."
        )
    rows = _shared_rows(results)
    points = {name: result.tables["points"].iloc[rows[name]] for name, result in results.items()}
    table = pd.DataFrame({name: _totals(results[name], rows[name]) for name in results}).T
    table = table.sort_values("elpd", ascending=False).astype({"unreliable": int})
    each = np.stack([points[name]["elpd"] for name in table.index])
    count = each.shape[1]
    if fewer := [name for name in results if len(results[name].tables["points"]) > count]:
        warnings.warn(
            f"The posteriors are ranked on the {count} points that they share. Others have "
            f"informed {', '.join(map(str, fewer))} too.",
            stacklevel=2,
        )
    if table["unreliable"].any():
        warnings.warn("Some Pareto k are too high, so this ranking is rough.", stacklevel=2)
    return table.drop(columns="k_limit").assign(
        difference=(each - each[0]).sum(axis=1),
        difference_se=np.sqrt(count * (each - each[0]).var(axis=1)),
        points=count,
    )


def _shared_rows(results: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """The rows of each one's points that all have, in one order.

    A point is known by its kinematics and its value, which outlast a renamed or reordered file.
    """
    tables = [result.tables["points"] for result in results.values()]
    keys = [key for key in ("x", "Q2", "y") if all(key in table for table in tables)]
    indices = []
    for table, result in zip(tables, results.values(), strict=True):
        known = table[keys].assign(value=result.groups["observed_data"]["value"].to_numpy())
        repeat = known.groupby(list(known), dropna=False).cumcount()
        indices.append(pd.MultiIndex.from_frame(known.assign(repeat=repeat).fillna(-1.0)))
    shared = reduce(lambda kept, other: kept[kept.isin(other)], indices)
    if shared.empty:
        raise InputError(
            "These posteriors describe different points, or values that were corrected in "
            "different ways. Sample the same data for all."
        )
    return {name: index.get_indexer(shared) for name, index in zip(results, indices, strict=True)}


def _totals(result: Result, rows: np.ndarray) -> dict[str, float]:
    """The sums of LOO over these points, with the keys of ``info["loo"]``.

    They are the expected log predictive density, its standard error, the effective number of
    parameters, and the count of points whose Pareto k is too high.
    """
    totals, points = result.info["loo"], result.tables["points"]
    if len(rows) == len(points):
        return totals
    from scipy.special import logsumexp

    elpd, k = (points[key].to_numpy()[rows] for key in ("elpd", "pareto_k"))
    logs = result.groups["log_likelihood"]["value"].to_numpy()[..., rows].reshape(-1, len(rows))
    return totals | {
        "elpd": elpd.sum(),
        "se": np.sqrt(len(rows) * elpd.var()),
        "p": np.sum(logsumexp(logs, axis=0) - np.log(len(logs)) - elpd),
        "unreliable": float(np.sum(~(k <= totals["k_limit"]))),
    }


def plot(
    *results: AnyResult,
    labels: Sequence[str] | None = None,
    quantities: str | Sequence[str] = (),
    ax: "Axes | None" = None,
    published: "Published | None" = None,
) -> "Figure":
    """One Matplotlib figure of these fits and posteriors, on top of each other.

    A result of `compare` followed by posteriors gives ArviZ's forest plot: the estimators'
    sampling distributions beside those posteriors. With ``ax``, one quantity is drawn there.
    With ``published``, a table of published values joins them; the pulls are the first result's.
    """
    from bayes_sf.report.figures import gallery

    names = [quantities] if isinstance(quantities, str) else list(quantities)
    return gallery.plot(list(map(Result, results)), labels, names, ax, published)
