"""The tables of common values and of a form's parameters, for fits and posteriors alike.

``parameters`` has a row for each, ``correlations`` one for each pair, and ``differences`` one for
each pair that differs only in its target, such as R of the deuteron minus R of the proton.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.physics.process import AnyForm
from bayes_sf.results.draws import Draws
from bayes_sf.uncertain import PARAMETERS, Measured, Values

NUMBERS = ("value", "err", "lo", "hi")
DIFFERENCES = "(differences)"
"""The name of the column of an `Uncertain` that holds the differences between targets."""
_SEPARATE = ("target", "charge")


def tables(
    names: pd.DataFrame,
    uncertain: Measured,
    ratios: Collection[str],
    profile: np.ndarray | None = None,
) -> dict[str, pd.DataFrame]:
    """Make the table ``parameters``, and ``correlations`` and ``differences`` if there are any.

    ``names`` has a row of labels for each of the P parameters, and may have their ``status``.
    ``ratios`` names the quantities that are ratios, such as R. For a fit, ``profile`` (2, P) holds
    the lower and upper limits of the profile-likelihood intervals (Δχ² = 1). A posterior's
    intervals are quantiles.
    """
    heavy = ((names["kind"] == "common") & names["quantity"].isin(ratios)).to_numpy()
    table = _with_numbers(names, uncertain, PARAMETERS, heavy)
    if profile is None:
        table["status"] = np.where(table["value"].isna(), "not in the slice", "ok").astype(object)
    else:
        table["lo"], table["hi"] = profile
    found = {"parameters": _in_order(table)}
    if len(table) > 1:
        first, second = np.triu_indices(len(table), 1)
        error, label = table["err"].to_numpy(), np.array(labels(table), object)
        between = uncertain.covariance([PARAMETERS])[first, second]
        both = pd.DataFrame({"first": label[first], "second": label[second], "covariance": between})
        found["correlations"] = both.assign(correlation=between / (error[first] * error[second]))
    if (pairs := pairs_of_targets(table[table["value"].notna()])).size:
        later, earlier = table["status"].to_numpy()[pairs]
        rows = named_differences(table, pairs)
        rows["status"] = np.where(later == "ok", earlier, later)
        rows = _with_numbers(rows, differences(uncertain, pairs), DIFFERENCES, heavy[pairs[0]])
        found["differences"] = _in_order(rows)
    return found


def _with_numbers(
    names: pd.DataFrame, uncertain: Measured, column: str, heavy: np.ndarray
) -> pd.DataFrame:
    """Add the columns `NUMBERS`: the value, its error and the limits of its 68 % interval.

    ``heavy`` marks the ratios, whose distributions have heavy tails. For those a posterior reports
    the median and half of the interval, in place of the mean and the standard deviation.
    """
    middle, low, high = uncertain.interval(column)
    value, error = np.where(heavy, middle, uncertain.value(column)), uncertain.error(column)
    if isinstance(uncertain, Draws):
        error = np.where(heavy, (high - low) / 2, error)
    return names.assign(value=value, err=error, lo=low, hi=high)


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    first = ["name", "x", "Q2", *NUMBERS, "status", "quantity", "kind"]
    last = [key for key in _SEPARATE if key in table]
    return table[[*first, *(key for key in table if key not in first + last), *last]]


def pairs_of_targets(table: pd.DataFrame) -> np.ndarray:
    """Return (2, M) the pairs of rows that differ only in their target. A proton comes second."""
    if "target" not in table:
        return np.zeros((2, 0), int)
    known = table[table["target"].notna()]
    known = known.sort_values("target", key=lambda target: target != "p", kind="stable")
    keys = [key for key in ("name", "x", "Q2", "W2", "charge") if key in table]
    # Bins are matched by their lower edge. Their x or Q² is a weighted mean, which differs between
    # targets.
    places = (known.get(f"{key}_min", known[key]).fillna(known[key]) for key in keys)
    alike = known.groupby([each.map("{:.9}".format) for each in places], sort=False)
    pairs = [(b, a) for _, rows in alike for a, b in itertools.combinations(rows.index, 2)]
    return np.array(pairs, int).reshape(-1, 2).T


def named_differences(table: pd.DataFrame, pairs: np.ndarray) -> pd.DataFrame:
    """Return a row that names each pair's difference, with a target such as ``d - p``."""
    later, earlier = (table.take(rows).reset_index(drop=True) for rows in pairs)
    axes = [key for key in ("x", "Q2", "W2") if f"{key}_min" in table]
    between = {key: np.sqrt(later[key] * earlier[key]) for key in axes}
    return later.assign(target=later["target"] + " - " + earlier["target"], **between)


def differences(uncertain: AnyForm, pairs: np.ndarray) -> AnyForm:
    """Return the column `DIFFERENCES`: the first parameter of each pair minus the second."""
    return uncertain.only([PARAMETERS]).map(Partial(_differences, pairs))


def _differences(pairs: Array, values: Values) -> dict[str, Array]:
    later, earlier = jnp.asarray(values[PARAMETERS])[pairs]
    return {DIFFERENCES: later - earlier}


def labels(table: pd.DataFrame) -> list[str]:
    """Return a different name for each parameter, such as ``R[p, x=0.1]``."""
    keys = [key for key in (*_SEPARATE, "x", "Q2", "W2") if key in table]

    def label(row: pd.Series, digits: int) -> str:
        place = row[keys].dropna().items()
        words = ", ".join(
            v if key == "target" else f"{key}={v:.{digits}g}" for key, v in place if v != ""
        )
        return f"{row['name']}[{words}]" if words else row["name"]

    short, long = ([label(row, digits) for _, row in table.iterrows()] for digits in (4, 12))
    return short if len(set(short)) == len(set(long)) else long


def with_intervals(
    results: pd.DataFrame,
    table: pd.DataFrame,
    of_cells: Mapping[str, np.ndarray],
    shared: Iterable[str],
) -> pd.DataFrame:
    """Replace Fieller's interval in the cells of a fit, for each ratio that is ``shared``.

    Fieller's interval, the confidence interval of a ratio of two Gaussian estimates, suits only a
    ratio that is free in each cell. A common ratio gets its profile interval from the ``table`` of
    parameters, in which ``of_cells`` gives each cell's row. A ratio that follows a form gets value
    ± error.
    """
    results = results.copy()
    for name in (each for each in shared if f"{each}_lo" in results):
        for end, side in (("lo", -1), ("hi", 1)):
            if name not in of_cells:
                results[f"{name}_{end}"] = results[name] + side * results[f"{name}_err"]
                continue
            place = of_cells[name]
            rows = np.flatnonzero((place >= 0) & results[name][: len(place)].notna())
            results.loc[results.index[rows], f"{name}_{end}"] = table[end].to_numpy()[place[rows]]
    return results
