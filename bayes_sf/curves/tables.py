"""Known functions of x and Q², from a table or from the user's code. JAX can differentiate them."""

from collections.abc import Callable, Mapping
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from bayes_sf.core.checks import is_concrete
from bayes_sf.data import limits
from bayes_sf.data.arguments import Function, Table
from bayes_sf.data.reading import read_columns
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.usercode import call_by_name

Curve = Callable[[Columns], Column]
"""From the columns x and, where the data have them, Q2 and target to one value for each point."""


def kinematics(word: str, at: Columns) -> tuple[Column, Column]:
    if "Q2" not in at:
        raise InputError(
            f"{word} depends on Q2, which the cells or the data lack. Add the column, or give "
            "--set Q2=VALUE."
        )
    return at["x"], at["Q2"]


def constant(value: float) -> Curve:
    return lambda at: np.full(at["x"].shape, value)


def from_function(function: Function, what: str, name: str | None = None) -> Curve:
    """With ``name``, the function may return a dict of several."""

    def curve(at: Columns) -> Column:
        result = call_by_name(function, at, what)
        if isinstance(result, Mapping):
            if name not in result:
                raise InputError(f"{what} returns no {name}. Add it to the dict.")
            result = result[name]
        if jnp.shape(result) not in ((), at["x"].shape):
            raise InputError(f"{what} must return one number for each point.")
        if is_concrete(result) and not np.isfinite(result).all():
            x = np.asarray(at["x"])[np.argmin(np.isfinite(result))]
            raise InputError(f"{what} is not finite at x = {x:g}. Correct it, or cut the point.")
        return result * np.ones(at["x"].shape)

    return curve


def from_table(source: Table, name: str) -> tuple[Curve, Curve | None]:
    """The column ``name`` (or ``value``) of a table, and its ``_err`` column if there is one."""
    file, columns = read_columns(source, ["x", "Q2", name, f"{name}_err", "value", "error"])
    values = columns.get(name, columns.get("value"))
    if values is None or "x" not in columns:
        raise InputError(f"{file} needs the columns x and {name}, and may have Q2 and {name}_err.")
    limits.check("points in a dense covariance", len(values), file)
    axes: dict[str, np.ndarray] = {key: columns[key] for key in ("x", "Q2") if key in columns}
    errors = columns.get(f"{name}_err", columns.get("error"))
    return _spline(file, axes, values), None if errors is None else _spline(file, axes, errors)


def _spline(file: str, axes: dict[str, np.ndarray], values: np.ndarray) -> Curve:
    """A cubic polyharmonic spline in ln x and ln Q², which takes scattered points."""
    if any((axis <= 0).any() for axis in axes.values()):
        raise InputError(f"{file}: x and Q2 must be positive.")
    logs = {key: np.log(axis) for key, axis in axes.items()}
    varying = [key for key, log in logs.items() if np.ptp(log) > 0]

    def scaled(at: Columns, xp: ModuleType) -> Column:
        columns = [(xp.log(at[key]) - logs[key].min()) / np.ptp(logs[key]) for key in varying]
        return xp.stack([xp.ones_like(at["x"]), *columns], axis=1)

    def kernel(points: Column) -> Column:
        squares = [(points[:, None, i] - knots[:, i]) ** 2 for i in range(knots.shape[1])]
        return sum(squares[1:], squares[0]) ** 1.5

    knots = scaled(axes, np)
    size = knots.shape[1]
    if len(np.unique(knots, axis=0)) < len(knots) or np.linalg.matrix_rank(knots) < size:
        raise InputError(f"{file}: its points repeat or lie on one line. Give a grid in x and Q2.")
    system = np.block([[kernel(knots), knots], [knots.T, np.zeros((size, size))]])
    weights = np.linalg.solve(system, np.append(values, np.zeros(size)))

    def curve(at: Columns) -> Column:
        for key, axis in axes.items():
            if key not in at:
                raise InputError(f"{file} depends on {key}, which the cells or the data lack.")
            low, high = axis.min() * (1 - 1e-9), axis.max() * (1 + 1e-9)
            if is_concrete(at[key]) and not low <= np.min(at[key]) <= np.max(at[key]) <= high:
                raise InputError(
                    f"{file} covers {key} from {low:.4g} to {high:.4g}, but is needed from "
                    f"{np.min(at[key]):.4g} to {np.max(at[key]):.4g}. Extend it, or use --select."
                )
        xp: ModuleType = np if is_concrete(*at.values()) else jnp
        points, step = scaled(at, xp), 4096
        parts = [points[i : i + step] for i in range(0, len(points), step)]
        return xp.concatenate([kernel(p) @ weights[:-size] + p @ weights[-size:] for p in parts])

    return curve
