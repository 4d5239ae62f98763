"""From a result and what to integrate to an Integral."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.errors import InputError
from bayes_sf.preparation.cells.assignment import SEPARATE
from bayes_sf.remarks import SILENCE, Remarks, note
from bayes_sf.results.display import rounding
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.info import Info
from bayes_sf.results.integrals import nodes, quadrature, uncertainty
from bayes_sf.results.integrals.integral import Integral
from bayes_sf.results.integrals.integrands import Integrand

Span = tuple[float, float]
Family = dict[str, str | float]
"""A target or a charge, where the result has several."""


class _Map(NamedTuple):
    weights: np.ndarray
    """(B, Q)"""
    row: dict[str, str | float]
    remarks: Remarks


def integrate(
    result: Extraction,
    integrands: Sequence[Integrand],
    span: Span | None,
    q2: float | None,
    info: Info,
) -> Integral:
    """A row for each integrand and target. Without ``span``, from the first cell to the last."""
    if not result.solved.any():
        raise InputError("No cell is solved, so there is nothing to integrate.")
    maps = [
        _map(result, integrand, family, span, q2)
        for integrand in integrands
        for family in _families(result, integrand)
    ]
    covariance, sources = uncertainty.of_maps(result, np.stack([each.weights for each in maps]))
    variance = covariance.diagonal()
    table = pd.DataFrame([each.row for each in maps]).assign(err=np.sqrt(variance))
    correlated = (
        np.full(len(maps), np.nan) if sources is None else sum(sources.values(), 0 * variance)
    )
    correlated = np.clip(correlated, 0, variance)
    table["uncorrelated_err"], table["correlated_err"] = np.sqrt(
        [variance - correlated, correlated]
    )
    first = ["quantity", "power", "x_min", "x_max", "Q2", "value", "err", "grid_err"]
    first += ["uncorrelated_err", "correlated_err"]
    tables = {"results": table[first + [key for key in SEPARATE if key in table]]}
    remarks = sum((each.remarks for each in maps), SILENCE)
    if sources is None:
        remarks += note(
            "This result was saved without its sources' shifts. Fit again for a budget."
        )
    else:
        tables["budget"] = _budget(table, variance - correlated, sources)
    integral = Integral(tables, info, {"covariance": covariance})
    integral.remark(remarks)
    return integral


def _families(result: Extraction, integrand: Integrand) -> Iterator[Family]:
    keys = [key for key in SEPARATE if key in result.results]
    if all(term.target is not None for term in integrand.terms):
        keys = [key for key in keys if key != "target"]
    if not keys:
        yield {}
        return
    for values in result.results[result.solved][keys].drop_duplicates().to_numpy():
        yield dict(zip(keys, values, strict=True))


def _cells_of(result: Extraction, family: Family, name: str) -> np.ndarray:
    chosen = result.results[name].notna()
    for key, value in family.items():
        own = result.results[key] if key in result.results else result.info.get("target")
        chosen = chosen & (own == value)
    if not chosen.any():
        words = " and ".join(f"{key} {value}" for key, value in family.items())
        raise InputError(f"No solved cell has {name} for {words}. Add such data to the fit.")
    return np.flatnonzero(chosen)


def _map(
    result: Extraction, integrand: Integrand, family: Family, span: Span | None, q2: float | None
) -> _Map:
    targets = [{} if term.target is None else {"target": term.target} for term in integrand.terms]
    cells = [
        _cells_of(result, {**family, **target}, term.quantity)
        for term, target in zip(integrand.terms, targets, strict=True)
    ]
    x = result.results["x"].to_numpy()
    low, high = span or (max(x[each].min() for each in cells), min(x[each].max() for each in cells))
    quantities = np.nan_to_num(result.results[result.quantities].to_numpy(), posinf=0, neginf=0)
    weights, beyond, grid_error = np.zeros_like(quantities), 0.0, 0.0
    scales, remarks = [], integrand.remarks
    for term, own in zip(integrand.terms, cells, strict=True):
        at = nodes.at_each_x(result, own, term.quantity, (low, high), q2)
        rule = quadrature.rule(at.x, low, high, term.power)
        values = np.bincount(at.node, (at.weights * quantities[at.cells]).sum(axis=1), len(at.x))
        weights[at.cells] += term.factor * rule.weights[at.node, None] * at.weights
        beyond += term.factor * rule.beyond @ values
        grid_error += term.factor * rule.grid_error(values)
        scales.append(at.q2)
        remarks += at.remarks
    if beyond:
        label = " ".join([integrand.name, *map(str, family.values())])
        outside = rounding.short(beyond, 2)
        remarks += note(f"Of the integral of {label}, {outside} comes from beyond the outer cells.")
    row: Family = {
        "quantity": integrand.name,
        "power": integrand.power,
        "x_min": low,
        "x_max": high,
    }
    row["Q2"] = scales[0] if np.allclose(scales, scales[0]) else np.nan
    row |= {"value": float((weights * quantities).sum()), "grid_err": abs(grid_error), **family}
    return _Map(weights, row, remarks)


def _budget(
    table: pd.DataFrame, uncorrelated: np.ndarray, sources: dict[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each integral and part of the noise."""
    labels = table[["quantity", *(key for key in SEPARATE if key in table)]]
    parts = [("points", "uncorrelated", uncorrelated)]
    parts += [("source", name, np.maximum(variance, 0)) for name, variance in sources.items()]
    rows = [
        labels.assign(kind=kind, name=name, variance=variance, share=variance / table["err"] ** 2)
        for kind, name, variance in parts
    ]
    return pd.concat(rows).sort_index(kind="stable").reset_index(names="integral")
