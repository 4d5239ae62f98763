"""The user's own curves: a constant, a power law, code or a table. JAX can differentiate them."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from bayes_sf.array_checks import is_concrete
from bayes_sf.data import text
from bayes_sf.data.reading import read_columns
from bayes_sf.messages import InputError
from bayes_sf.physics.curves.curve import (
    Curve,
    Formula,
    Range,
    Region,
    kinematics,
    outside_faults,
    places,
)
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.usercode import Function, Table, UserValue, call_by_name


@dataclass(frozen=True)
class PowerLaw:
    """C x^α (1 − x)^β (Q²/GeV²)^γ."""

    C: float
    alpha: float
    beta: float
    gamma: float = 0.0

    def __call__(self, x: Column, Q2: Column | float = 1.0) -> Column:
        return self.C * x**self.alpha * (1 - x) ** self.beta * Q2**self.gamma


def constant(value: float | Column) -> Formula:
    """The value may be one that JAX traces."""
    return lambda at: value * np.ones(at["x"].shape)


def from_function(function: Function, what: str, name: str | None = None) -> Formula:
    """With ``name``, the function may return a dict of several."""
    return lambda at: checked(call_by_name(function, at, what), at, what, name)


def checked(result: UserValue, at: Columns, what: str, name: str | None) -> Column:
    """(n,) the function ``name``, from what the user's code returned at these points."""
    if isinstance(result, Mapping):
        if name not in result:
            raise InputError(f"{what} returns no {name}. Add it to the dict.")
        result = result[name]
    if np.shape(result) not in ((), at["x"].shape):
        raise InputError(f"{what} must return one number for each point.")
    if is_concrete(result) and not np.isfinite(result).all():
        x = np.asarray(at["x"])[np.argmin(np.isfinite(result))]
        raise InputError(f"{what} is not finite at x = {x:g}. Correct it, or cut the point.")
    return result * np.ones(at["x"].shape)


def from_table(source: Table, name: str, *, or_error: bool) -> Curve | None:
    """The column ``name``, with its ``_err`` column as one source.

    With ``or_error``, a column ``error`` serves where there is no ``_err`` column.
    """
    nameless = ["error"] if or_error else []
    file, columns = read_columns(source, ["x", "Q2", name, f"{name}_err", *nameless])
    values = columns.get(name)
    if values is None or "x" not in columns:
        return None
    text.check("points in a dense covariance", len(values), file)
    axes: dict[str, np.ndarray] = {key: columns[key] for key in ("x", "Q2") if key in columns}
    errors = columns.get(f"{name}_err", columns.get("error"))
    sources = () if errors is None else (_spline(file, axes, errors),)
    valid = Range(**{key: (float(axis.min()), float(axis.max())) for key, axis in axes.items()})
    words = file if isinstance(source, str) else "a table"
    curve = Curve(words, _spline(file, axes, values), sources).refusing_outside(valid)
    if "Q2" not in axes:
        return curve
    region = Region.of(axes["x"], axes["Q2"])
    return curve.failing(lambda at: outside_faults(words, at, ~region.holds(*places(at))))


def _spline(file: str, axes: dict[str, np.ndarray], values: np.ndarray) -> Formula:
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
        if "Q2" in axes:
            kinematics(file, at)
        xp: ModuleType = np if is_concrete(*at.values()) else jnp
        points, step = scaled(at, xp), 4096
        parts = [points[i : i + step] for i in range(0, len(points), step)]
        return xp.concatenate([kernel(p) @ weights[:-size] + p @ weights[-size:] for p in parts])

    return curve
