"""The tables of common values and of a form's parameters, for fits and posteriors alike."""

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
_SEPARATE = ("target", "charge")


def tables(
    names: pd.DataFrame,
    uncertain: Measured,
    ratios: Collection[str],
    profile: np.ndarray | None = None,
) -> dict[str, pd.DataFrame]:
    """``parameters``, with ``correlations`` and ``differences`` where there are any.

    ``names`` tells the parameters apart, and may have their ``status``. A fit gives the ends (2, P)
    of its ``profile`` intervals.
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
        found["correlations"] = pd.DataFrame(
            {
                "first": label[first],
                "second": label[second],
                "covariance": between,
                "correlation": between / (error[first] * error[second]),
            }
        )
    if (pairs := pairs_of_targets(table[table["value"].notna()])).size:
        status = table["status"].to_numpy()[pairs]
        rows = named_differences(table, pairs).assign(
            status=np.where(status[0] == "ok", *status[::-1])
        )
        rows = _with_numbers(rows, differences(uncertain, pairs), DIFFERENCES, heavy[pairs[0]])
        found["differences"] = _in_order(rows)
    return found


def _with_numbers(
    names: pd.DataFrame, uncertain: Measured, column: str, heavy: np.ndarray
) -> pd.DataFrame:
    """The value of a ratio, whose tails are ``heavy``, is the middle of its interval."""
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
    """(2, M) the rows that differ in their target alone. The proton is what is subtracted."""
    if "target" not in table:
        return np.zeros((2, 0), int)
    known = table[table["target"].notna()]
    known = known.sort_values("target", key=lambda target: target != "p", kind="stable")
    keys = [key for key in ("name", "x", "Q2", "W2", "charge") if key in table]
    # A bin is known by its edge: its label follows each target's own weights.
    places = (known.get(f"{key}_min", known[key]).fillna(known[key]) for key in keys)
    alike = known.groupby([each.map("{:.9}".format) for each in places], sort=False)
    pairs = [(b, a) for _, rows in alike for a, b in itertools.combinations(rows.index, 2)]
    return np.array(pairs, int).reshape(-1, 2).T


def named_differences(table: pd.DataFrame, pairs: np.ndarray) -> pd.DataFrame:
    later, earlier = (table.take(rows).reset_index(drop=True) for rows in pairs)
    axes = [key for key in ("x", "Q2", "W2") if f"{key}_min" in table]
    between = {key: np.sqrt(later[key] * earlier[key]) for key in axes}
    return later.assign(target=later["target"] + " - " + earlier["target"], **between)


def differences(uncertain: AnyForm, pairs: np.ndarray) -> AnyForm:
    return uncertain.only([PARAMETERS]).map(Partial(_differences, pairs))


def _differences(pairs: Array, values: Values) -> dict[str, Array]:
    later, earlier = jnp.asarray(values[PARAMETERS])[pairs]
    return {DIFFERENCES: later - earlier}


def labels(table: pd.DataFrame) -> list[str]:
    """A different name for each parameter, such as ``R[p, x=0.1]``."""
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
    """In a fit, a common ratio has its profile interval in each cell, and a formed one its band."""
    results = results.copy()
    for name in (each for each in shared if f"{each}_lo" in results):
        for end, side in (("lo", -1), ("hi", 1)):
            if name not in of_cells:
                results[f"{name}_{end}"] = results[name] + side * results[f"{name}_err"]
                continue
            rows = np.flatnonzero(
                (of_cells[name] >= 0) & results[name][: len(of_cells[name])].notna()
            )
            results.loc[results.index[rows], f"{name}_{end}"] = table[end].to_numpy()[
                of_cells[name][rows]
            ]
    return results
