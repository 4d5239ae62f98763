"""Integrals over x of a fit or a posterior: moments and sum rules, with all of their correlations.

An integrand is a `Rule`: a sum of terms such as x² g1 of the proton. `plan` turns each term into
weights (see `terms`), and so all integrals into one linear function of the result. A fit, each draw
of a posterior and each pseudo-experiment of a study go through that same function. `integrate` adds
the errors of interpolation, and makes the tables.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.messages import SILENCE, InputError, Remarks, choose, note
from bayes_sf.physics.process import OWN, AnyForm, Rule, Share, Term
from bayes_sf.physics.processes import NACHTMANN, PROCESSES, RULES, nachtmann
from bayes_sf.preparation.cells import SEPARATE
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import printing
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import terms
from bayes_sf.results.integrals.nodes import Limits, Span
from bayes_sf.results.integrals.terms import Family, Sum
from bayes_sf.results.other_kinds import COVERED, Integral
from bayes_sf.results.parameterization import Continuum, continuum
from bayes_sf.results.propagation import Rows
from bayes_sf.results.result import Info
from bayes_sf.uncertain import Measured, Values

_SUMS = ("value", "beyond", "finer")
"""The three sums of each integral, in the order of the rows of `Sum.shares`."""
_PANELS = (64, 512)
"""The panels of a curve's rule: the first try, and the one for a curve that is too sharp for it."""
_UNMEASURED = ("grid and gaps", "move in Q2")
"""The two parts of the budget that no measurement causes, in the order of `Sum.misses`."""

Points = tuple[Rows, dict[str, Share]]
"""Rows at which a curve is evaluated, and the parts of them that are summed, each under a name."""


class Request(NamedTuple):
    """What the user asks for: each of the ``rules`` at each Q² of ``scales``.

    A Q² of None leaves the values at their own. Without a ``span`` the range is the x that were
    measured at that Q².
    """

    rules: Sequence[Rule]
    span: Span | None
    scales: Sequence[float | None]
    extrapolate: bool = False


def of_quantity(result: Extraction, name: str, power: float) -> Rule:
    """Return the integrand xᵖ f for a quantity of the result, or say why it has no integral.

    F3 stands for xF3 / x, and likewise for every quantity whose name starts with x.
    """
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


def of_nachtmann(result: Extraction, name: str, power: float) -> Rule:
    """Return the integrand of a Nachtmann moment, provided that the result measures it."""
    rules = nachtmann(power)
    return _measured(result, rules[choose(name, rules, f"quantity for --rule {NACHTMANN}")])


def named(result: Extraction, name: str) -> Rule:
    """Return the integrand of a sum rule, provided that the result measures it."""
    rule, process = RULES[name], result.process
    if rule not in process.rules and process.name != OWN:
        owners = " or ".join(each.name for each in PROCESSES.values() if rule in each.rules)
        raise InputError(
            f"The rule {name} belongs to the process {owners}. For another, give --of QUANTITY."
        )
    return _measured(result, rule)


def _measured(result: Extraction, rule: Rule) -> Rule:
    """Return the rule, unless the result lacks one of its quantities or assumed what it tests."""
    if missing := [term.quantity for term in rule.terms if term.quantity not in result.quantities]:
        raise InputError(
            f"The rule {rule.name} needs {missing[0]}, and this result has only "
            f"{', '.join(result.quantities)}. Fit it, with {result.process.how_to_assume}."
        )
    if rule.tests is not None and _was_assumed(result, rule.tests):
        raise InputError(
            f"{rule.tests} was assumed, so {rule.name} would restate that assumption and measure "
            f"nothing. Fit with {rule.tests} free, or integrate the assumption with "
            f"--of {rule.tests}."
        )
    return rule


def _was_assumed(result: Extraction, name: str) -> bool:
    function = result.process.settling.get(name, name)
    parts = result.tables["parts"]["name"] if "parts" in result.tables else ()
    followed = f"assumed {name}" in {*parts, *result.info.get("source_parts", {}).values()}
    return followed or function not in result.info["derivation"]["functions"]


@dataclass(frozen=True, eq=False)
class Integration:
    """I integrals as a linear function of a result, whose weights are fixed."""

    table: pd.DataFrame
    """A row for each integrand, Q² and target, without its numbers."""
    shares: list[list[Share]]
    """For each integral, the weighted rows that are added up."""
    shifts: np.ndarray
    """(2, I, S) for each of `_UNMEASURED`, S independent shifts of one standard deviation."""
    drifts: np.ndarray
    """(I,) the largest `Sum.drift` of each integral."""
    curve: Continuum | None
    points: list[Points]
    """Where the ``curve`` is evaluated. The ``shares`` refer to the names of its parts."""
    remarks: Remarks

    def doubt(self) -> np.ndarray:
        """Return (I,) the error from the grid, its gaps and the moves in Q²."""
        return np.asarray(np.sqrt((self.shifts**2).sum(axis=(0, 2))))

    def __call__(self, result: AnyForm) -> AnyForm:
        """Return a column (I,) for each of `_SUMS`, in the same form as the ``result``."""
        columns = dict(result.columns)
        for rows, parts in self.points:
            assert self.curve is not None
            # Only these parts are kept, since all the draws at many Q² would fill the memory.
            found = self.curve(result, rows).columns
            columns |= {name: found[each.quantity][each.rows] for name, each in parts.items()}
        used = sorted({each.quantity for row in self.shares for each in row})
        # JAX takes names only as keys, and not as leaves.
        weights = [[{name: (rows, factor)} for name, rows, factor in row] for row in self.shares]
        return result.with_columns(columns).only(used).map(Partial(_summed, weights))


def _summed(weights: list[list[dict[str, tuple[Array, Array]]]], values: Values) -> Values:
    totals = [
        sum(f @ jnp.asarray(values[n])[rows] for share in row for n, (rows, f) in share.items())
        for row in weights
    ]
    return dict(zip(_SUMS, jnp.array(totals).T, strict=True))


def plan(
    result: Extraction,
    request: Request,
    curve: Continuum | None,
    panels: int = _PANELS[0],
    spans: Sequence[Span] = (),
) -> Integration:
    """Find the weights of the requested integrals, for each Q², target and charge.

    A term follows the ``curve`` if that has its quantity, and otherwise the cells. ``spans`` are
    the ranges of the first rows, if those are fixed already.
    """
    if not result.solved.any():
        raise InputError("No cell is solved, so there is nothing to integrate.")
    table: list[dict[str, str | float]] = []
    sums: list[Sequence[tuple[Hashable, Sum]]] = []
    points: list[Points] = []
    remarks = note("No tail outside the range of x is added, and no elastic term.")
    for rule, scale in itertools.product(request.rules, request.scales):
        covered = [curve is not None and term.quantity in curve.names for term in rule.terms]
        # Format 2 did not keep the correlation of a form with the free cells, so it takes no mix.
        followed = curve if all(covered) or "budgeted" not in result.info else None
        for family in _families(result, rule, curve if all(covered) else None):
            span = spans[len(table)] if len(table) < len(spans) else request.span
            try:
                of_data = _measured_range(result, rule, family, followed, scale)
            except InputError:
                if span is None:
                    raise
                of_data = np.nan, np.nan
            span = span or of_data
            limits, found = Limits(span, scale, request.extrapolate), []
            for term in rule.terms:
                own = _family_of(term, family)
                if followed is not None and term.quantity in followed.names:
                    rows, each = terms.over_curve(result, followed, term, own, limits, panels)
                    each = each._replace(shares=_at_points(each.shares, rows, points))
                else:
                    each = terms.over_cells(result, term, own, limits)
                found.append(((term.quantity, *sorted(own.items())), each))
            scales = [each.q2 for _, each in found]
            q2 = scales[0] if np.allclose(scales, scales[0]) else np.nan
            row = {"power": rule.power, "x_min": span[0], "x_max": span[1], "Q2": q2}
            table.append({"quantity": rule.name, **row, **family})
            table[-1] |= zip(COVERED, of_data, strict=True)
            sums.append(found)
            remarks += note(f"{rule.name} is {rule.meaning}.") if rule.meaning else SILENCE
            remarks = sum((each.remarks for _, each in found), remarks)
    shares = [[share for _, each in row for share in each.shares] for row in sums]
    drifts = np.array([max((each.drift for _, each in row), key=abs) for row in sums])
    return Integration(pd.DataFrame(table), shares, _shifts(sums), drifts, curve, points, remarks)


def _family_of(term: Term, family: Family) -> Family:
    return family | ({"target": term.target} if term.target else {})


def _measured_range(
    result: Extraction, rule: Rule, family: Family, curve: Continuum | None, q2: float | None
) -> Span:
    """Return the range of x that the data cover for every term of the rule."""
    each = ((term.quantity, _family_of(term, family)) for term in rule.terms)
    lows, highs = np.transpose([terms.measured_range(result, *term, curve, q2) for term in each])
    if not lows.max() < highs.min():
        raise InputError("An integral needs solved cells at two or more x.")
    return float(lows.max()), float(highs.min())


def _at_points(shares: list[Share], rows: Rows, points: list[Points]) -> list[Share]:
    """Add the ``rows`` to the ``points`` unless they are there, and refer the shares to them."""
    i = next((i for i, each in enumerate(points) if each[0].cells.equals(rows.cells)), len(points))
    points += [(rows, {})] * (i == len(points))
    parts = {f"{i} {each.quantity} {each.rows[0]}": each for each in shares}
    points[i][1].update(parts)
    return [Share(name, np.arange(len(each.rows)), each.factor) for name, each in parts.items()]


def _shifts(sums: list[Sequence[tuple[Hashable, Sum]]]) -> np.ndarray:
    """Return (2, I, S) the expected misses as one shift, and the shifts of each function's spread.

    Each term comes with a key that names its function. So the proton's term has the same error in
    ∫ g1 and in the Bjorken integral, and a related one at another power or Q².
    """
    distinct = list(dict.fromkeys(origin for row in sums for origin, _ in row))
    width = max(term.misses.shape[1] for row in sums for _, term in row) - 1
    shifts = np.zeros((2, len(sums), 1 + width * len(distinct)))
    for i, row in enumerate(sums):
        for origin, term in row:
            own = width * distinct.index(origin) + np.arange(1, term.misses.shape[1])
            shifts[:, i, [0, *own]] += term.misses
    return shifts


def _families(result: Extraction, rule: Rule, curve: Continuum | None) -> Iterator[Family]:
    """Yield each target and charge that gets a row. A rule that names its targets gets just one."""
    keys = [key for key in SEPARATE if key in result.results]
    if all(term.target is not None for term in rule.terms):
        keys = [key for key in keys if key != "target"]
    cells = result.results[result.solved]
    if curve is not None and keys:
        # A curve has all targets at one place, so it may give rows that the cells could not.
        cells = pd.concat([cells, curve.rows(*cells[["x", "Q2"]].to_numpy(float)[:1].T).centres])
    if "target" in keys and cells["target"].nunique() > 1:
        cells = cells[~cells["target"].str.contains("/", na=False)]
    for values in cells[keys].drop_duplicates().to_numpy() if keys else [()]:
        yield dict(zip(keys, values, strict=True))


def settled(
    result: Extraction, request: Request, shared: Shared | None = None
) -> tuple[Integration, Measured]:
    """Return a `plan` whose rule is fine enough for the curve, and the result's own integrals.

    With ``shared`` the plan follows the user's forms and not their tables, so that it also serves
    the other parameters that a study finds.
    """
    curve = continuum(result, shared=shared)
    if curve is not None and curve.parameterization.obstacle:
        curve = None
    for panels in _PANELS:
        integration = plan(result, request, curve, panels)
        sums = integration(result.uncertain)
        if not np.isfinite(sums.value("value")).all():
            for rows, _ in integration.points:
                assert curve is not None
                curve.parameterization.require(rows.cells)
            raise InputError("The function is not finite over this range. Narrow --x.")
        if (np.abs(sums.value("finer")) <= 1e-3 * sums.error("value") + 1e-12).all():
            break
    of_curves = np.stack([sums.value("finer"), integration.drifts * sums.value("value")])
    return replace(integration, shifts=np.dstack([integration.shifts, of_curves])), sums


def integrate(result: Extraction, request: Request, info: Info) -> Integral:
    """Integrate a result. The error is that of the data and that of interpolation,
    in quadrature.
    """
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
    for part, shifts in zip(_UNMEASURED, integration.shifts, strict=True):
        others["interpolation", part] = (shifts**2).sum(axis=1)
        covariance = covariance + shifts @ shifts.T
    names = table[["quantity", *(key for key in SEPARATE if key in table)]]
    keys = [("points", "uncorrelated"), *others.columns]
    parts = [
        names.assign(kind=kind, name=name, variance=variance, share=variance / table["err"] ** 2)
        for (kind, name), variance in zip(keys, [own, *others.to_numpy().T], strict=True)
    ]
    budget = pd.concat(parts).sort_index(kind="stable").reset_index(names="integral")
    integral = Integral.of({"results": table, "budget": budget}, info, {"covariance": covariance})
    integral.remark(integration.remarks)
    for i in np.flatnonzero(np.abs(sums.value("beyond")) > 1e-9 * table["err"]):
        places = (f"{key}={table[key][i]:g}" for key in integral.varying())
        label = " ".join([*map(str, names.iloc[i].dropna()), *places])
        part = printing.short(sums.value("beyond")[i], 2)
        integral.remark(note(f"Of the integral of {label}, {part} comes from beyond the data."))
    if not integral.has_one_range():
        differ = "The range of x changes with Q², and that alone changes the integrals."
        integral.remark(note(f"{differ} To see their dependence on Q², give one --x."))
    if integration.curve is None and result.info.get("forms"):
        why = "The form could not be stored, or was not fitted well"
        integral.remark(note(f"{why}, so its values at the cells are joined by lines."))
    if not result.info.get("budgeted", True):
        del integral.tables["budget"]
        table[["uncorrelated_err", "correlated_err"]] = np.nan
        integral.remark(
            note("This result was saved without its sources' shifts. Fit again for a budget.")
        )
    return integral
