"""The forms of a result, kept as tables so that they can be evaluated without the user's code.

A fit keeps each form's values and its slopes with respect to the parameters, which is all that
linear propagation takes. A posterior keeps the form of each draw.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf import tabulation
from bayes_sf.array_checks import Numbers
from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import bjorken_x, hadronic_mass2
from bayes_sf.preparation.parameters import Form
from bayes_sf.preparation.shared import Shared
from bayes_sf.results.draws import Draws
from bayes_sf.results.result import FormInfo
from bayes_sf.tabulation import Domain, DrawTable, Table, in_chunks, tabulate, tabulate_draws
from bayes_sf.uncertain import PARAMETERS, Measured

_NAME = "curve_form_{}"
"""A prediction keeps the arrays that are named as curves, and so predicts in its turn."""


class _NotKept(Exception):
    """The message says why a form is no function of one point."""


def store(shared: Shared, result: Measured) -> tuple[list[FormInfo], Arrays]:
    """One entry for each form, target and charge, and the arrays of their tables."""
    entries: list[FormInfo] = []
    arrays: Arrays = {}
    for name, form, rows in each_form(shared):
        x, q2 = shared.setup.centres.iloc[form.cells][["x", "Q2"]].to_numpy(float).T
        variables = sorted(form.formula.variables.values())
        # Resonances lie at fixed W², so that is an axis wherever the form takes it.
        axes = [str(key) for key in ("W2", "Q2", "x") if key in variables][:2]
        if "W2" in axes and not (hadronic_mass2(x, q2) > 0).all():
            axes = ["Q2", "x"]
        entry: FormInfo = {
            "quantity": name,
            "family": form.family,
            "variables": variables,
            "rows": rows.tolist(),
            "axes": axes,
            "obstacle": "",
        }
        try:
            table = _tabulated(form, axes, x, q2, result, rows)
            arrays |= table.arrays(_NAME.format(len(entries)))
        except _NotKept as reason:
            entry["obstacle"] = str(reason)
        entries.append(entry)
    return entries, arrays


def each_form(shared: Shared) -> list[tuple[str, Form, np.ndarray]]:
    """In the order of the entries: the quantity, the form, and the rows of its parameters."""
    return [
        (name, form, shared.places(name)[form.parameters])
        for name, group in shared.groups.items()
        for form in group.forms
    ]


def _variables(axes: list[str], x: np.ndarray, q2: np.ndarray) -> Arrays:
    """A form that depends on no variable has one place, which stands for all."""
    known = {"x": x, "Q2": q2, "W2": np.asarray(hadronic_mass2(x, q2))}
    return {key: known[key] for key in axes} or {"Q2": np.ones(len(x))}


def _points(axes: list[str], x: np.ndarray, q2: np.ndarray) -> np.ndarray:
    return np.column_stack([*_variables(axes, x, q2).values()])


def _tabulated(
    form: Form, axes: list[str], x: np.ndarray, q2: np.ndarray, result: Measured, rows: np.ndarray
) -> Table | DrawTable:
    best = result.value(PARAMETERS)[rows]
    if not np.isfinite(best).all():
        raise _NotKept("its parameters are not determined")
    domain = Domain.around(_variables(axes, x, q2))
    if not (domain.cells > 0).all():
        raise _NotKept("x or Q2 is not positive in every cell")

    def at_one(point: Array, own: Array) -> Array:
        at: dict[str, Numbers] = dict(zip(axes, point[:, None], strict=False))
        if axes == ["W2", "Q2"]:
            at["x"] = bjorken_x(at["W2"], at["Q2"])
        elif axes == ["Q2", "x"]:
            at["W2"] = hadronic_mass2(at["x"], at["Q2"])
        return form.at(at, own, (1,))[0].astype(float)

    values = jax.vmap(at_one, (0, None))

    @jax.jit
    def with_slopes(points: Array, own: Array) -> Array:
        slopes, found = jax.jacfwd(lambda own: (values(points, own),) * 2, has_aux=True)(own)
        return jnp.column_stack([found, slopes])

    try:
        alone = in_chunks(lambda points: with_slopes(points, best), domain.cells)[:, 0]
    except Exception as error:
        # The user's code may fail in any way on other points than those of the fit.
        raise _NotKept("it needs the data's own values of x and Q2") from error
    together = np.asarray(jax.jit(lambda own: form(x, q2, own))(best))
    if not np.allclose(alone, together, 1e-9, 1e-12 * np.abs(together).max(), equal_nan=True):
        raise _NotKept("its value at one point depends on the others")
    if isinstance(result, Draws):
        of_draws = jax.jit(jax.vmap(values, (None, 0), 1))
        return tabulate_draws(of_draws, result.columns[PARAMETERS][rows].T, domain)
    covariance = np.nan_to_num(result.covariance([PARAMETERS])[np.ix_(rows, rows)])

    def errors(columns: np.ndarray) -> np.ndarray:
        """A slope counts by what it adds to the form's error."""
        slopes = columns[:, 1:]
        error = np.sqrt(np.abs(np.sum(slopes @ covariance * slopes, axis=1, keepdims=True)))
        return np.asarray(error / np.append(1, np.sqrt(covariance.diagonal()) + 1e-300))

    return tabulate(lambda points: with_slopes(points, best), errors, domain)


@dataclass(frozen=True, eq=False)
class Stored:
    """The ``index``-th form of a result."""

    entry: FormInfo
    arrays: Mapping[str, np.ndarray]
    index: int

    def tangent(self, x: np.ndarray, q2: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(M, 1 + P') the intercept and the slopes of a fit's form in its own P' parameters."""
        found = self._columns(x, q2)
        found[:, 0] -= found[:, 1:] @ parameters[self.entry["rows"]]
        return found

    def _columns(self, x: np.ndarray, q2: np.ndarray) -> np.ndarray:
        """(M, C) with NaN where the table does not hold the form."""
        table = Table.read(self.arrays, _NAME.format(self.index))
        return table.at(_points(self.entry["axes"], x, q2))

    def draws(self, x: np.ndarray, q2: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(M, S) from all of a posterior's parameters (P, S)."""
        table = DrawTable.read(self.arrays, _NAME.format(self.index))
        found = table.at(_points(self.entry["axes"], x, q2), parameters[self.entry["rows"]].T)
        if found is None:
            raise InputError(
                f"The result keeps the form of {self.entry['quantity']} for its own draws, and "
                "these parameters are not among them. Slice the draws, but do not change them."
            )
        return found

    def require(self, x: np.ndarray, q2: np.ndarray) -> None:
        """Refuse points at which the table does not hold the form."""
        if "steps" in self.entry or (held := np.isfinite(self._columns(x, q2)[:, 0])).all():
            return
        place = {"x": x[held.argmin()], "Q2": q2[held.argmin()]}
        words = ", ".join(f"{key} = {v:.6g}" for key, v in place.items() if not np.isnan(v))
        raise InputError(
            f"The result keeps the form of {self.entry['quantity']} as a table, which does not "
            f"hold it at {words}. The form is not finite there or changes too abruptly, or the "
            "point is too far from the data. Leave that place out, or evaluate the form with the "
            "table 'parameters'."
        )


@dataclass(frozen=True)
class Steps:
    """A form of formats 2 and 3. Equal ones share their compiled code."""

    text: str

    def __call__(self, x: Numbers, q2: Numbers, own: Array) -> Array:
        """(M,) from x (M,), Q² (M,) and the form's own parameters."""
        steps = json.loads(self.text)
        return jax.vmap(lambda x, q2: tabulation.evaluate(steps, x[None], q2[None], own)[0])(x, q2)


def obstacle(entry: FormInfo) -> str:
    return entry["obstacle"] and (
        f"The form of {entry['quantity']} could not be stored, as {entry['obstacle']}. Write it "
        "with jax.numpy as a function of each point's x and Q2, or evaluate it with the table "
        "'parameters'."
    )
