"""The step that holds quantities to common values and forms.

Parameters that cells share: common values and forms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.data.measurements import Measurements, complete_columns
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import Constraint, Constraints, fit_once
from bayes_sf.messages import SILENCE, InputError, choose, note
from bayes_sf.physics.terms import Quantities
from bayes_sf.preparation.parameters import (
    Common,
    Formula,
    Group,
    SharedOptions,
    common_group,
    form_group,
    variable,
)
from bayes_sf.preparation.prepare import prepare, with_poisson_errors
from bayes_sf.preparation.setup import Setup, restrict
from bayes_sf.uncertain import signed_square

# Of a ratio that is solved for its denominator, which zero would make infinite.
_RATIO_START = 0.2
_OF_CELLS = ("cells", "window", "bins", "kernel")


class Shared(NamedTuple):
    setup: Setup
    constraints: Constraints
    parameters: pd.DataFrame
    """A row for each: name, x, Q2, the ``quantity`` that it belongs to, and what else tells them
    apart."""
    groups: dict[str, Group]
    """By quantity."""

    def places(self, quantity: str) -> np.ndarray:
        """Where the parameters of that quantity's group stand among all."""
        return np.flatnonzero(self.parameters["quantity"] == quantity)

    def of_cells(self) -> dict[str, np.ndarray]:
        """For each quantity with common values: (B,) the place of each cell's, or −1."""
        return {
            name: np.where(group.of_cell < 0, -1, self.places(name)[group.of_cell])
            for name, group in self.groups.items()
            if group.of_cell is not None
        }

    def directions(self, functions: np.ndarray) -> np.ndarray:
        """(B, K, C) a change of the functions that raises each of the C shared quantities by 1."""
        quantities = self.setup.quantities
        columns = [quantities.names.index(name) for name in self.groups]
        slopes = np.nan_to_num(quantities.slopes(functions)[:, columns], posinf=0, neginf=0)
        for c, group in enumerate(self.groups.values()):
            slopes[:, c] *= 1 if group.of_cell is None else group.of_cell[:, None] >= 0
        return np.linalg.pinv(slopes)

    def labelled(self, fit: Estimate) -> "Shared":
        """With each bin's x, Q² or W² where its value holds: the fit's weighted mean of the cells'.

        A quantity that is linear in the logarithm of that variable has exactly that value there.
        """
        table, problem = self.parameters.copy(), self.setup.problem
        cell, points = np.asarray(problem.cell), np.arange(len(problem.value))
        for axis in (key for key in ("x", "Q2", "W2") if f"{key}_min" in table):
            steps = self.directions(np.asarray(fit.values))[cell]
            logs = np.log(variable(self.setup.centres, axis, "--common"))[cell]
            for name, of_cell in self.of_cells().items():
                place, step = of_cell[cell], steps[..., list(self.groups).index(name)]
                weight = np.asarray(fit.details["weights"])[place, points] * (place >= 0)
                weight *= (np.asarray(problem.design) * step).sum(axis=1)
                total, moment = (
                    np.bincount(place + 1, each, len(table) + 1)[1:]
                    for each in (weight, weight * logs)
                )
                binned = table[f"{axis}_min"].notna() & (table["quantity"] == name) & (total != 0)
                mean = pd.Series(moment, table.index)[binned] / total[binned]
                low, high = (table[f"{axis}_{end}"][binned] for end in ("min", "max"))
                table.loc[binned, axis] = np.clip(np.exp(mean), low, high)
        return self._replace(parameters=table)


def prepare_shared(data: Measurements, options: SharedOptions) -> Shared:
    """The cells are fitted together, so a point in several windows goes to the nearest."""
    own = _at_own_kinematics(data, options) if options.form and not options.common else None
    shared = share(own or prepare(data, options), options)

    def fit(setup: Setup) -> Estimate:
        return fit_once(setup.problem, shared.constraints, options.error_scale)

    return shared._replace(setup=with_poisson_errors(shared.setup, fit))


def _at_own_kinematics(data: Measurements, options: SharedOptions) -> Setup | None:
    """If every function has a form, a cell for each x and Q² that was measured."""
    plain = options.replace(**dict.fromkeys(_OF_CELLS))
    setup = prepare(data, plain)
    if len(options.form) < len(setup.functions):
        return None if options.changed().keys() & _OF_CELLS else setup
    wants_q2 = any({"Q2", "W2"} & {*formula.variables.values()} for formula in options.form)
    if wants_q2 and setup.centres["Q2"].isna().all() and "Q2" in complete_columns(setup.data):
        measured = setup.points[["x", "Q2"]].drop_duplicates()
        setup = prepare(data, plain.replace(cells=measured, window="x=1e-7%,Q2=1e-7%"))
    words = "Every function follows a form, so each point keeps its own kinematics."
    if unused := sorted(options.changed().keys() & _OF_CELLS):
        words += f" --{unused[0]} is not used: predict gives the functions at other points."
    return setup.with_remarks(note(words))


def solved_part(shared: Shared, options: SharedOptions) -> tuple[Shared, Estimate, np.ndarray]:
    """The cells that can be solved, with their χ² fit, and the status (B,) of all the cells.

    Sampling and studies start from this fit, so it must have found one minimum.
    """
    fit = fit_once(shared.setup.problem, shared.constraints, options.error_scale)
    status = np.where(fit.solved, 0, fit.status)
    if status.any():
        shared = share(restrict(shared.setup, status == 0), options)
        fit = fit_once(shared.setup.problem, shared.constraints, options.error_scale)
    if fit.status.any():
        raise InputError(
            "The χ² fit with this --common or --form did not converge, or its parameters are "
            "degenerate. Run fit with the same options: it says which, and what to try."
        )
    return shared.labelled(fit), fit, status


def share(setup: Setup, options: SharedOptions) -> Shared:
    quantities = setup.quantities
    requests = _by_quantity(setup, options)
    groups = {
        name: common_group(request, setup.centres)
        if isinstance(request, Common)
        else form_group(request, setup.centres, setup.data.target)
        for name, request in requests.items()
    }
    each: list[Constraint] = []
    tables: list[pd.DataFrame] = []
    for name, group in groups.items():
        first = sum(map(len, tables))
        one, table = _constraint(quantities, name, group, first, [other.pivot for other in each])
        each.append(one)
        tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    start, kappa, proportional = (table.pop(key).to_numpy() for key in ("start", "kappa", "linear"))
    constraints = Constraints(
        tuple(each), start, kappa, proportional, bool(proportional.all()), bool(options.form)
    )

    ambiguous = table.groupby("name")["quantity"].transform("nunique") > 1
    table["name"] = table["name"].mask(ambiguous, table["quantity"] + "." + table["name"])
    table = table.reindex(columns=list(dict.fromkeys(["name", "x", "Q2", "quantity", *table])))
    remarks = sum((group.remarks for group in groups.values()), SILENCE)
    return Shared(setup.with_remarks(remarks), constraints, table, groups)


def _by_quantity(setup: Setup, options: SharedOptions) -> dict[str, Common | Formula]:
    """Under the process's spelling and in its order, so that functions come before the rest."""
    names, found = setup.quantities.names, {}
    absent = {name.lower() for name in setup.process.functions if name not in names}
    absent |= {each.name.lower() for each in setup.process.derived if each.name not in names}
    requests: list[Common | Formula] = [*options.common, *options.form]
    for request in requests:
        option = "--common" if isinstance(request, Common) else "--form"
        if request.name.lower() in absent:
            raise InputError(
                f"{option} names {request.name}, which does not follow from the extracted "
                f"{', '.join(setup.functions)}. Add what it needs to --extract, and do not assume "
                "that."
            )
        name = choose(request.name, names, f"quantity for {option}")
        if name in found:
            raise InputError(f"{name} is named twice in --common and --form. Keep one.")
        found[name] = request._replace(name=name)
    return {name: found[name] for name in names if name in found}


def _constraint(
    quantities: Quantities, name: str, group: Group, first: int, taken: list[int]
) -> tuple[Constraint, pd.DataFrame]:
    """``first`` is the place of the group's first parameter, and ``taken`` the earlier pivots."""
    q = quantities.names.index(name)
    above, below = quantities.numerator[:, q], quantities.denominator[:, q]
    constant, is_ratio = quantities.constant[:, q], quantities.is_ratio[q]
    is_root = quantities.is_root[q]
    pivot = _pivot(name, above, below, taken)
    table = group.table.assign(quantity=name, kind="form", kappa=0.0, linear=False)
    holds = None
    if group.of_cell is not None:
        holds = None if (group.of_cell >= 0).all() else group.of_cell >= 0
        table = table.assign(kind="common", linear=not (is_ratio or is_root))
        if is_root:
            table["start"] = 1.0  # At zero its square has no slope.
        elif is_ratio and not above[:, pivot].all():
            table["start"] = _RATIO_START
        elif is_ratio and not constant.any() and np.ptp(below[:, pivot] / above[:, pivot]) < 1e-12:
            table["kappa"] = kappa = below[0, pivot] / above[0, pivot]
            below = below - kappa * above
    value = Partial(_squared if is_root else _of_group, group.value, first + np.arange(len(table)))
    below_if_any = below if is_ratio else None
    return Constraint(value, group.index, above, constant, below_if_any, holds, pivot), table


def _of_group(value: Callable[[Array], Array], places: Array, parameters: Array) -> Array:
    return value(parameters[places])


def _squared(value: Callable[[Array], Array], places: Array, parameters: Array) -> Array:
    return signed_square(value(parameters[places]))


def _pivot(name: str, above: np.ndarray, below: np.ndarray, taken: list[int]) -> int:
    """The function to solve for: the numerator's weightiest that is left, or else the other's."""
    for coefficients in (above, below):
        weight = np.nanmin(np.abs(coefficients), axis=0)
        weight[taken] = 0
        if weight.any():
            return int(np.argmax(weight))
    raise InputError(f"The other common values and forms already settle {name}. Drop one.")
