"""Integrals of a result, as one linear function of its cells and of its parameters' curves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.errors import InputError
from bayes_sf.preparation.cells.assignment import SEPARATE
from bayes_sf.processes.definitions import AnyForm, Rule
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.derived.derivation import Rows
from bayes_sf.results.derived.integrals import rules, terms
from bayes_sf.results.derived.integrals.nodes import Span
from bayes_sf.results.derived.integrals.terms import Family, Sum
from bayes_sf.results.derived.parameterization import Continuum, continuum
from bayes_sf.results.display import rounding
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.info import Info
from bayes_sf.results.integral import Integral
from bayes_sf.uncertain.base import Measured, Values

_SUMS = ("value", "beyond", "finer", "bend")
_PANELS = (64, 512)
"""Of a curve's rule: the first try, and the one for a curve that is too sharp for it."""
_BEYOND_CHANCE = 3.0


class Request(NamedTuple):
    """Without a ``span``, from the first cell to the last."""

    rules: Sequence[Rule]
    span: Span | None
    q2: float | None


@dataclass(frozen=True, eq=False)
class Integration:
    """I integrals, whose weights are settled. Any form of the result can go through them."""

    table: pd.DataFrame
    """A row for each integrand and target, without its numbers."""
    sums: list[list[Sum]]
    curve: Continuum | None
    points: dict[str, Rows]
    """Where the curve is evaluated. Such columns have the key before their names."""
    remarks: Remarks

    def __call__(self, result: AnyForm) -> AnyForm:
        """A column (I,) for each of `_SUMS`."""
        columns = dict(result.columns)
        for key, rows in self.points.items():
            assert self.curve is not None
            columns |= {key + name: each for name, each in self.curve(result, rows).columns.items()}
        shares = {n: [[s for t in row for s in getattr(t, n)] for row in self.sums] for n in _SUMS}
        used = {each.quantity for row in shares["value"] for each in row}
        weights = {n: [[{q: (rows, f)} for q, rows, f in row] for row in shares[n]] for n in _SUMS}
        return result.with_columns(columns).only(sorted(used)).map(Partial(_summed, weights))


def _summed(
    weights: Mapping[str, list[list[Mapping[str, tuple[Array, Array]]]]], values: Values
) -> dict[str, Array]:
    def total(shares: list[Mapping[str, tuple[Array, Array]]]) -> Array:
        each = (f @ jnp.asarray(values[n])[rows] for s in shares for n, (rows, f) in s.items())
        return sum(each, jnp.zeros(()))

    return {name: jnp.stack(list(map(total, rows))) for name, rows in weights.items()}


def plan(
    result: Extraction, request: Request, curve: Continuum | None, panels: int = _PANELS[0]
) -> Integration:
    """A term follows the ``curve`` where that has its quantity, and otherwise the cells."""
    if not result.solved.any():
        raise InputError("No cell is solved, so there is nothing to integrate.")
    table, sums, remarks = [], [], SILENCE
    points: dict[str, Rows] = {}
    for rule in request.rules:
        names = {term.quantity for term in rule.terms}
        continuous = names & set(curve.names if curve else ())
        if "budgeted" in result.info and continuous != names:
            continuous = set()  # See `migration`.
        for family in _families(result, rule, curve if continuous == names else None):
            each = [
                family | ({"target": term.target} if term.target else {}) for term in rule.terms
            ]
            span = _span(result, rule, each, continuous, request.span)
            found = []
            for term, own in zip(rule.terms, each, strict=True):
                if curve is None or term.quantity not in continuous:
                    found.append(terms.over_cells(result, term, own, span, request.q2))
                    continue
                rows, over = terms.over_curve(result, curve, term, own, span, request.q2, panels)
                key = next(
                    (k for k, v in points.items() if v.cells.equals(rows.cells)), f"{len(points)} "
                )
                points[key] = rows
                found.append(over.renamed(key))
            scales = [term.q2 for term in found]
            row = {"quantity": rule.name, "power": rule.power, "x_min": span[0], "x_max": span[1]}
            table.append(
                row | {"Q2": scales[0] if np.allclose(scales, scales[0]) else np.nan} | family
            )
            sums.append(found)
            remarks += sum((term.remarks for term in found), rules.remarks_on(result, rule))
    return Integration(pd.DataFrame(table), sums, curve, points, remarks)


def _families(result: Extraction, rule: Rule, curve: Continuum | None) -> Iterator[Family]:
    keys = [key for key in SEPARATE if key in result.results]
    if all(term.target is not None for term in rule.terms):
        keys = [key for key in keys if key != "target"]
    cells = result.results[result.solved]
    if curve is not None and keys:
        # A curve has all targets at one place, so it may give rows that the cells could not.
        cells = pd.concat([cells, curve.rows(*cells[["x", "Q2"]].to_numpy(float)[:1].T).centres])
    for values in cells[keys].drop_duplicates().to_numpy() if keys else [()]:
        yield dict(zip(keys, values, strict=True))


def _span(
    result: Extraction, rule: Rule, families: list[Family], continuous: set[str], given: Span | None
) -> Span:
    ends = []
    for term, family in zip(rule.terms, families, strict=True):
        solved = result.results[term.quantity].notna()
        if (own := solved & terms.belongs(result, family)).any() or term.quantity in continuous:
            x = result.results["x"][own if own.any() else solved]
            ends.append((x.min(), x.max()))
            continue
        words = " and ".join(f"{key} {value}" for key, value in family.items())
        raise InputError(
            f"{rule.name} needs {term.quantity} for {words}, which no solved cell has. Add such "
            "data to the fit. A neutron follows from p and d in the same cells."
        )
    low, high = given or (max(low for low, _ in ends), min(high for _, high in ends))
    if not low < high:
        raise InputError("An integral needs solved cells at two or more x.")
    return low, high


def settled(result: Extraction, request: Request) -> tuple[Integration, Measured]:
    """The plan, with a rule that is fine enough for any curve, and the result's own integrals."""
    curve = continuum(result)
    if curve is not None and curve.parameterization.obstacle:
        curve = None
    for panels in _PANELS:
        integration = plan(result, request, curve, panels)
        sums = integration(result.uncertain)
        if not np.isfinite(sums.value("value")).all():
            raise InputError("The function is not finite over this range. Narrow --x.")
        if (np.abs(sums.value("finer")) <= 1e-3 * sums.error("value") + 1e-12).all():
            break
    return integration, sums


def integrate(result: Extraction, request: Request, info: Info) -> Integral:
    integration, sums = settled(result, request)
    budget, labels = sums.budget("value"), integration.table
    own = budget[["file"]].to_numpy().sum(axis=1).clip(0)
    grid_errors = [sum(term.grid_error for term in row) for row in integration.sums]
    table = labels.iloc[:, :5].assign(value=sums.value("value"), err=sums.error("value"))
    table["grid_err"] = np.abs(grid_errors + sums.value("finer"))
    table["uncorrelated_err"] = np.sqrt(own)
    correlated = budget.drop(columns="file", level="kind")
    table["correlated_err"] = np.sqrt(np.clip(correlated.sum(axis=1), 0, table["err"] ** 2))
    table = table.join(labels.iloc[:, 5:])
    tables = {"results": table, "budget": _budget(table, own, correlated)}
    integral = Integral(tables, info, {"covariance": sums.covariance(["value"])})
    integral.remark(integration.remarks + _checks(table, sums) + _of_forms(result, integration))
    if not result.info.get("budgeted", True):
        del tables["budget"]
        table[["uncorrelated_err", "correlated_err"]] = np.nan
        integral.remark(
            note("This result was saved without its sources' shifts. Fit again for a budget.")
        )
    return integral


def _checks(table: pd.DataFrame, sums: Measured) -> Remarks:
    remarks, keys = SILENCE, ["quantity", *(key for key in SEPARATE if key in table)]
    bend, noise = np.abs(sums.value("bend")), sums.error("bend")
    for i, beyond in enumerate(sums.value("beyond")):
        label = " ".join(map(str, table[keys].iloc[i].dropna()))
        if beyond:
            outside = rounding.short(beyond, 2)
            remarks += note(
                f"Of the integral of {label}, {outside} comes from beyond the outer cells."
            )
        if bend[i] > max(_BEYOND_CHANCE * noise[i], table["err"][i] / 2):
            remarks += warning(
                f"The cells do not lie on straight lines in ln Q²: parabolas would move the "
                f"integral of {label} by {rounding.short(bend[i], 2)}, which no error covers. Give "
                "a --Q2 at which there are cells, or fit with a --form in x and Q2."
            )
    return remarks


def _of_forms(result: Extraction, integration: Integration) -> Remarks:
    if integration.curve is not None or not result.info.get("forms"):
        return SILENCE
    return warning(
        "The form could not be stored, or was not fitted well, so it is integrated at the cells "
        "alone. Whatever it does between them is missed."
    )


def _budget(table: pd.DataFrame, uncorrelated: np.ndarray, others: pd.DataFrame) -> pd.DataFrame:
    """A row for each integral and part of the noise."""
    labels = table[["quantity", *(key for key in SEPARATE if key in table)]]
    parts = [("points", "uncorrelated", uncorrelated)]
    parts += zip(*map(others.columns.get_level_values, (0, 1)), others.to_numpy().T, strict=True)
    rows = [
        labels.assign(kind=kind, name=name, variance=variance, share=variance / table["err"] ** 2)
        for kind, name, variance in parts
    ]
    return pd.concat(rows).sort_index(kind="stable").reset_index(names="integral")
