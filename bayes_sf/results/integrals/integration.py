"""Integrals of a result, as one linear function of its cells and of its parameters' curves.

What can be integrated: one quantity, or the combination that a sum rule names.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.messages import SILENCE, InputError, Remarks, choose, note
from bayes_sf.physics.process import OWN, AnyForm, Rule, Term
from bayes_sf.physics.processes import PROCESSES, RULES
from bayes_sf.preparation.cells import SEPARATE
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import printing
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import nodes, terms
from bayes_sf.results.integrals.nodes import Span, Where
from bayes_sf.results.integrals.terms import GRID, MOVE, Family, Sum
from bayes_sf.results.other_kinds import Integral
from bayes_sf.results.parameterization import Continuum, continuum
from bayes_sf.results.propagation import Rows
from bayes_sf.results.result import Info
from bayes_sf.uncertain import Measured, Values


def of_quantity(result: Extraction, name: str, power: float) -> Rule:
    """F3 stands for xF3 / x, and likewise for every quantity whose name starts with x."""
    if "x" not in result.process.cell_keys:
        raise InputError(
            f"The functions of {result.process.name} depend on Q2 alone, so they have no integral "
            "over x. Use predict for their values between the cells."
        )
    linear = [each for each in result.quantities if each not in result.ratios]
    divided = {each[1:]: each for each in linear if each.startswith("x") and len(each) > 1}
    if name.lower() in map(str.lower, result.ratios):
        raise InputError(
            f"{name} is a ratio, whose errors are not Gaussian. Integrate {' or '.join(linear)}."
        )
    for each in result.process.derived:
        if each.name == name and name not in linear:
            cure = f"--derive {name}" if each.on_request else result.process.how_to_assume
            raise InputError(f"{name} needs {', '.join(each.needs)}. Fit with {cure}.")
    name = choose(name, [*linear, *divided], "quantity to integrate")
    return Rule(
        name, power, (Term(name, power) if name in linear else Term(divided[name], power - 1),)
    )


def named(result: Extraction, name: str) -> Rule:
    rule, process = RULES[name], result.process
    if rule not in process.rules and process.name != OWN:
        owners = " or ".join(each.name for each in PROCESSES.values() if rule in each.rules)
        raise InputError(
            f"The rule {name} belongs to the process {owners}. For another, give --of QUANTITY."
        )
    if missing := [term.quantity for term in rule.terms if term.quantity not in result.quantities]:
        raise InputError(
            f"The rule {name} needs {missing[0]}, and this result has only "
            f"{', '.join(result.quantities)}. Fit it, with {process.how_to_assume}."
        )
    if rule.tests is not None and _was_assumed(result, rule.tests):
        raise InputError(
            f"{rule.tests} was assumed, so {name} would restate that assumption and measure "
            f"nothing. Fit with {rule.tests} free, or integrate the assumption with "
            f"--of {rule.tests}."
        )
    return rule


def _was_assumed(result: Extraction, name: str) -> bool:
    function = result.process.settling.get(name, name)
    parts = result.tables["parts"]["name"] if "parts" in result.tables else ()
    followed = f"assumed {name}" in {*parts, *result.info.get("source_parts", {}).values()}
    return followed or function not in result.info["derivation"]["functions"]


def remarks_on(rule: Rule) -> Remarks:
    return note(f"{rule.name} is {rule.meaning}.") if rule.meaning else SILENCE


_SUMS = ("value", "beyond", "finer")
_PANELS = (64, 512)
"""Of a curve's rule: the first try, and the one for a curve that is too sharp for it."""
_INTERPOLATION = "interpolation"
"""The kind of `GRID` and `MOVE` in the budget."""


class Request(NamedTuple):
    """Without a ``span``, over the x that were measured at that Q²."""

    rules: Sequence[Rule]
    span: Span | None
    q2: float | None
    extrapolate: bool = False


@dataclass(frozen=True, eq=False)
class Integration:
    """I integrals, whose weights are settled. Any form of the result can go through them."""

    table: pd.DataFrame
    """A row for each integrand and target, without its numbers."""
    sums: list[list[Sum]]
    doubts: dict[str, np.ndarray]
    """For `GRID` and `MOVE`, (I, S) independent shifts of one standard deviation."""
    curve: Continuum | None
    points: dict[str, Rows]
    """Where the curve is evaluated. Such columns have the key before their names."""
    remarks: Remarks

    def doubt(self) -> np.ndarray:
        """(I,) the error from the grid, its gaps and the moves in Q²."""
        return np.asarray(np.linalg.norm(np.hstack(list(self.doubts.values())), axis=1))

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
    result: Extraction,
    request: Request,
    curve: Continuum | None,
    panels: int = _PANELS[0],
    spans: Sequence[Span] = (),
) -> Integration:
    """A term follows the ``curve`` where that has its quantity, and otherwise the cells.

    ``spans`` are the ranges of the first rows, if those are settled already.
    """
    if not result.solved.any():
        raise InputError("No cell is solved, so there is nothing to integrate.")
    table: list[dict[str, str | float]] = []
    sums, origins, remarks = [], [], SILENCE
    points: dict[str, Rows] = {}
    for rule in request.rules:
        names = {term.quantity for term in rule.terms}
        continuous = names & set(curve.names if curve else ())
        if "budgeted" in result.info and continuous != names:
            continuous = set()  # See `migration`.
        for family in _families(result, rule, curve if continuous == names else None):
            parts = [
                _Part(
                    term,
                    family | ({"target": term.target} if term.target else {}),
                    curve if term.quantity in continuous else None,
                )
                for term in rule.terms
            ]
            _check_cells(result, rule, parts)
            span = spans[len(table)] if len(table) < len(spans) else request.span
            span = span or _measured_range(result, parts, request.q2)
            where, found = Where(span, request.q2, request.extrapolate), []
            for term, own, followed in parts:
                if followed is None:
                    found.append(terms.over_cells(result, term, own, where))
                    continue
                rows, over = terms.over_curve(result, followed, term, own, where, panels)
                key = next(
                    (k for k, v in points.items() if v.cells.equals(rows.cells)), f"{len(points)} "
                )
                points[key] = rows
                found.append(over.renamed(key))
            scales = [term.q2 for term in found]
            q2 = scales[0] if np.allclose(scales, scales[0]) else np.nan
            row = {"power": rule.power, "x_min": span[0], "x_max": span[1], "Q2": q2}
            table.append({"quantity": rule.name, **row, **family})
            sums.append(found)
            origins.append([(t.quantity, t.power, *sorted(own.items())) for t, own, _ in parts])
            remarks += sum((term.remarks for term in found), remarks_on(rule))
    doubts = {part: _shifts(part, sums, origins) for part in (GRID, MOVE)}
    return Integration(pd.DataFrame(table), sums, doubts, curve, points, remarks)


class _Part(NamedTuple):
    """A term for one family, with the curve that it follows, if any."""

    term: Term
    family: Family
    curve: Continuum | None


def _shifts(part: str, sums: list[list[Sum]], origins: Sequence[Sequence[Hashable]]) -> np.ndarray:
    """(I, S) the expected misses as one shift, and a shift for the spread of each distinct term.

    So the proton's term has the same error in ∫ g1 and in the Bjorken integral.
    """
    distinct = list(dict.fromkeys(origin for row in origins for origin in row))
    shifts = np.zeros((len(sums), 1 + len(distinct)))
    for row, found, own in zip(shifts, sums, origins, strict=True):
        for term, origin in zip(found, own, strict=True):
            row[[0, 1 + distinct.index(origin)]] += term.misses.get(part, (0.0, 0.0))
    return shifts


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


def _check_cells(result: Extraction, rule: Rule, parts: list[_Part]) -> None:
    for term, family, curve in parts:
        if curve is None and not terms.solved_cells(result, term.quantity, family).size:
            words = " and ".join(f"{key} {value}" for key, value in family.items())
            raise InputError(
                f"{rule.name} needs {term.quantity} for {words}, which no solved cell has. Add "
                "such data to the fit. A neutron follows from p and d in the same cells."
            )


def _measured_range(result: Extraction, parts: list[_Part], q2: float | None) -> Span:
    ends = [
        nodes.measured_range(result, terms.solved_cells(result, t.quantity, family), t.quantity, q2)
        if curve is None
        else terms.range_of_curve(result, curve, t.quantity, family, q2)
        for t, family, curve in parts
    ]
    low, high = max(low for low, _ in ends), min(high for _, high in ends)
    if not low < high:
        raise InputError("An integral needs solved cells at two or more x.")
    return low, high


def settled(
    result: Extraction, request: Request, shared: Shared | None = None
) -> tuple[Integration, Measured]:
    """The plan, with a rule that is fine enough for any curve, and the result's own integrals.

    With ``shared`` the plan follows the user's forms themselves, and so serves any parameters.
    """
    curve = continuum(result, shared=shared)
    if curve is not None and curve.parameterization.obstacle:
        curve = None
    for panels in _PANELS:
        integration = plan(result, request, curve, panels)
        sums = integration(result.uncertain)
        if not np.isfinite(sums.value("value")).all():
            for rows in integration.points.values():
                assert curve is not None
                curve.parameterization.require(rows.cells)
            raise InputError("The function is not finite over this range. Narrow --x.")
        if (np.abs(sums.value("finer")) <= 1e-3 * sums.error("value") + 1e-12).all():
            break
    drifts = [max((term.drift for term in row), key=abs) for row in integration.sums]
    of_curves = {GRID: sums.value("finer"), MOVE: np.array(drifts) * sums.value("value")}
    doubts = {k: np.column_stack([each, of_curves[k]]) for k, each in integration.doubts.items()}
    return replace(integration, doubts=doubts), sums


def integrate(result: Extraction, request: Request, info: Info) -> Integral:
    integration, sums = settled(result, request)
    budget, labels, measured = sums.budget("value"), integration.table, sums.error("value")
    own = budget[["file"]].to_numpy().sum(axis=1).clip(0)
    others = budget.drop(columns="file", level="kind")
    table = labels.iloc[:, :5].assign(
        value=sums.value("value"),
        err=np.hypot(measured, integration.doubt()),
        grid_err=integration.doubt(),
        uncorrelated_err=np.sqrt(own),
        correlated_err=np.sqrt(np.clip(others.sum(axis=1), 0, measured**2)),
    )
    table, covariance = table.join(labels.iloc[:, 5:]), sums.covariance(["value"])
    for part, shifts in integration.doubts.items():
        others[_INTERPOLATION, part] = (shifts**2).sum(axis=1)
        covariance = covariance + shifts @ shifts.T
    tables = {"results": table, "budget": _budget(table, own, others)}
    integral = Integral.of(tables, info, {"covariance": covariance})
    integral.remark(integration.remarks + _beyond(table, sums) + _of_forms(result, integration))
    if not result.info.get("budgeted", True):
        del tables["budget"]
        table[["uncorrelated_err", "correlated_err"]] = np.nan
        integral.remark(
            note("This result was saved without its sources' shifts. Fit again for a budget.")
        )
    return integral


def _beyond(table: pd.DataFrame, sums: Measured) -> Remarks:
    remarks, keys = SILENCE, ["quantity", *(key for key in SEPARATE if key in table)]
    for i, beyond in enumerate(sums.value("beyond")):
        if abs(beyond) > 1e-9 * table["err"][i]:
            label, outside = (
                " ".join(map(str, table[keys].iloc[i].dropna())),
                printing.short(beyond, 2),
            )
            remarks += note(f"Of the integral of {label}, {outside} comes from beyond the data.")
    return remarks


def _of_forms(result: Extraction, integration: Integration) -> Remarks:
    if integration.curve is not None or not result.info.get("forms"):
        return SILENCE
    return note(
        "The form could not be stored, or was not fitted well, so its values at the cells are "
        "joined by lines."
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
