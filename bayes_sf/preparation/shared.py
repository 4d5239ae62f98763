"""A setup whose cells share parameters, through common values and forms.

Each shared quantity is a linear combination of a cell's functions, or a ratio of two. Setting it to
its shared value is therefore one linear constraint in each cell, which eliminates one function
there. This file builds those constraints, and `estimators.forms` fits under them.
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
from bayes_sf.preparation import parameters
from bayes_sf.preparation.parameters import ParameterGroup, SharedOptions, variable
from bayes_sf.preparation.prepare import prepare, with_poisson_errors
from bayes_sf.preparation.published import with_tangents
from bayes_sf.preparation.setup import Setup, restrict
from bayes_sf.uncertain import signed_square

# The starting value of a ratio that is solved for its denominator, which 0 would make infinite.
_RATIO_START = 0.2
_OF_CELLS = ("cells", "window", "bins", "kernel")


class Shared(NamedTuple):
    """A setup with the constraints of ``--common`` and ``--form``, and their parameters' labels."""

    setup: Setup
    constraints: Constraints
    parameters: pd.DataFrame
    """A row for each parameter: its name, x, Q2, its ``quantity``, and any further labels."""
    groups: dict[str, ParameterGroup]
    """The parameters of each shared quantity, by its name."""

    def places(self, quantity: str) -> np.ndarray:
        """Return the places of one quantity's parameters among all of them."""
        return np.flatnonzero(self.parameters["quantity"] == quantity)

    def of_cells(self) -> dict[str, np.ndarray]:
        """Return, for each quantity with common values, (B,) each cell's parameter or −1."""
        return {
            name: np.where(group.of_cell < 0, -1, self.places(name)[group.of_cell])
            for name, group in self.groups.items()
            if group.of_cell is not None
        }

    def directions(self, functions: np.ndarray) -> np.ndarray:
        """Return (B, K, C) changes of the functions that raise each shared quantity by 1."""
        quantities = self.setup.quantities
        columns = [quantities.names.index(name) for name in self.groups]
        slopes = np.nan_to_num(quantities.slopes(functions)[:, columns], posinf=0, neginf=0)
        for c, group in enumerate(self.groups.values()):
            slopes[:, c] *= 1 if group.of_cell is None else group.of_cell[:, None] >= 0
        return np.linalg.pinv(slopes)

    def labelled(self, fit: Estimate) -> "Shared":
        """Label each bin of ``--common`` with the x, Q² or W² at which its value holds.

        That is the mean of the cells' logarithms, weighted as ``fit`` weights them. A quantity that
        is linear in that logarithm has exactly the common value there.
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
    """Turn measurements into a labelled `Problem` with its constraints.

    The cells are fitted together, so a point in several windows goes to the nearest.
    """
    own = _at_own_kinematics(data, options) if options.form and not options.common else None
    shared = share(own or _prepare(data, options), options)

    def fit(setup: Setup) -> Estimate:
        return fit_once(setup.problem, shared.constraints, options.error_scale)

    return shared._replace(setup=with_poisson_errors(with_tangents(shared.setup, fit), fit))


def _prepare(data: Measurements, options: SharedOptions) -> Setup:
    continuous = any(each.name.lower() == "f2" for each in options.form)
    return prepare(data, options, continuous=continuous)


def _at_own_kinematics(data: Measurements, options: SharedOptions) -> Setup | None:
    """Prepare a cell for each measured x and Q², if forms leave no function free.

    Otherwise return the usual setup if it is at hand, or None.
    """
    plain = options.replace(**dict.fromkeys(_OF_CELLS))
    setup = _prepare(data, plain)
    if len(options.form) < len(setup.functions):
        return None if options.changed().keys() & _OF_CELLS else setup
    wants_q2 = any({"Q2", "W2"} & {*formula.variables.values()} for formula in options.form)
    if wants_q2 and setup.centres["Q2"].isna().all() and "Q2" in complete_columns(setup.data):
        measured = setup.points[["x", "Q2"]].drop_duplicates()
        setup = _prepare(data, plain.replace(cells=measured, window="x=1e-7%,Q2=1e-7%"))
    words = "Every function follows a form, so each point keeps its own kinematics."
    if unused := sorted(options.changed().keys() & _OF_CELLS):
        words += f" --{unused[0]} is not used: predict gives the functions at other points."
    return setup.with_remarks(note(words))


def solved_part(shared: Shared, options: SharedOptions) -> tuple[Shared, Estimate, np.ndarray]:
    """Return the cells that can be solved, their χ² fit, and the status (B,) of all cells.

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
    """Build the constraints that ``--common`` and ``--form`` put on a setup."""
    quantities, groups = setup.quantities, _groups(setup, options)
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


def _groups(setup: Setup, options: SharedOptions) -> dict[str, ParameterGroup]:
    """Lay out the parameters of each shared quantity, with functions before derived quantities."""
    names, process, groups = setup.quantities.names, setup.process, {}
    possible = (*process.functions, *(each.name for each in process.derived))
    requests: list[parameters.CommonRequest | parameters.FormRequest]
    requests = [*options.common, *options.form]
    for request in requests:
        option = "--common" if isinstance(request, parameters.CommonRequest) else "--form"
        if request.name.lower() in {name.lower() for name in possible if name not in names}:
            raise InputError(
                f"{option} names {request.name}, which does not follow from the extracted "
                f"{', '.join(setup.functions)}. Add what it needs to --extract, and do not assume "
                "that."
            )
        name = choose(request.name, names, f"quantity for {option}")
        if name in groups:
            raise InputError(f"{name} is named twice in --common and --form. Keep one.")
        request = request._replace(name=name)
        if isinstance(request, parameters.CommonRequest):
            centres = setup.centres
            if setup.tied:
                # A ratio of F2 does not depend on this quantity, so any target's value will do.
                is_ratio = centres["target"].str.contains("/", na=False)
                centres = centres.assign(target=centres["target"].mask(is_ratio, "p"))
            groups[name] = parameters.common_group(request, centres)
        elif setup.tied:
            groups[name] = parameters.tied_group(request, setup.centres, name in process.functions)
        else:
            groups[name] = parameters.form_group(request, setup.centres, setup.data.target)
    return {name: groups[name] for name in names if name in groups}


def _constraint(
    quantities: Quantities, name: str, group: ParameterGroup, first: int, taken: list[int]
) -> tuple[Constraint, pd.DataFrame]:
    """Build the constraint of one quantity, and the table of its parameters.

    ``first`` is the place of the group's first parameter, and ``taken`` lists the functions that
    earlier constraints eliminate. A common ratio r = a/b is fitted as a/(b − κ a), where κ removes
    the eliminated function from the denominator. For R that is FL / ((1 + γ²) F2), in which the
    constraint has no pole.
    """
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
    """Choose the function to eliminate: the numerator's largest, or else the denominator's."""
    for coefficients in (above, below):
        weight = np.nanmin(np.abs(coefficients), axis=0)
        weight[taken] = 0
        if weight.any():
            return int(np.argmax(weight))
    raise InputError(f"The other common values and forms already settle {name}. Drop one.")
