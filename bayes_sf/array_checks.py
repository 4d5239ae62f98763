"""Checks of the arrays that users give, and names for the types of arrays.

`Problem`, the estimators and the Bayesian model refuse bad input through these functions, with a
message that names the entry and the cure. Under ``jit``, ``grad`` or ``vmap`` an array is traced:
its values are not known, so only its shape is checked.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.messages import InputError

Numbers: TypeAlias = Array | np.ndarray
"""An array on the device or on the host."""

PyTree: TypeAlias = Any
"""Arrays in nested containers, for which JAX has no type."""


Shape = tuple[int | str, ...]
"""An expected shape, in which a letter stands for any size."""


def require_float64() -> None:
    """Refuse single precision, in which a cell that cannot be solved looks like one that can."""
    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "bayes_sf needs float64, but jax_enable_x64 has been switched off. Call "
            "jax.config.update('jax_enable_x64', True), or work inside `with jax.enable_x64(True)`."
        )


def is_concrete(*arrays: object) -> bool:
    """Tell whether the values of all these arrays are known, so that none is traced."""
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)


def _as_floats(name: str, given: object) -> Numbers:
    parts = jax.tree.leaves(given) if isinstance(given, list | tuple) else [given]
    if not is_concrete(*parts):
        return jax.numpy.asarray(given, dtype=float)
    try:
        array = np.asanyarray(given)
        if np.iscomplexobj(array) or np.ma.is_masked(array):
            raise TypeError("it holds complex or masked entries")
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from error


def as_array(name: str, given: object, shape: Shape, *, finite: bool = True) -> Numbers:
    """Return ``given`` as a float64 array, or refuse it under its ``name`` if it has another shape.

    With ``finite``, NaN and infinity are refused too.
    """
    require_float64()
    array = _as_floats(name, given)
    if array.ndim != len(shape) or any(
        isinstance(want, int) and want != got for want, got in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join(map(str, shape))
        raise InputError(f"{name} has shape {array.shape}; it must have shape ({wanted}).")
    if finite and is_concrete(array) and not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{name}{place.tolist()} is {array[tuple(place)]}. Give a finite number, "
            "or leave that point out."
        )
    return array


def cell_index(cell: ArrayLike | None, points: int, count: int | None) -> tuple[np.ndarray, int]:
    """Return the cell of each point as integers, and the number of cells."""
    if not is_concrete(cell):
        raise InputError(
            "cell is traced, but it fixes array shapes. Build the Problem outside jit, grad or "
            "vmap, and call problem.replace(...) inside."
        )
    index = np.asarray(as_array("cell", np.zeros(points) if cell is None else cell, (points,)))
    limit = 10 * points + 1_000_000 if count is None else count
    bad = np.flatnonzero((index < 0) | (index >= limit) | (index != np.round(index)))
    if len(bad):
        raise InputError(
            f"cell[{bad[0]}] is {index[bad[0]]:g}. Number the cells 0, 1, 2, ...: "
            "numpy.unique(labels, return_inverse=True)[1] does that."
        )
    return index.astype(int), int(index.max()) + 1 if count is None else count


def check_noise(
    error: Numbers, sources: Sequence[Numbers], covariance: Numbers | None, *, singular: bool
) -> None:
    """Check that ``diag(error²) + Σ G Gᵀ + covariance`` is a covariance matrix.

    With ``singular``, rows repeat one another on purpose, so it need not be positive definite.
    """
    if not is_concrete(error, covariance, *sources):
        return
    error = np.asarray(error)
    if (error < 0).any():
        i = int(np.argmax(error < 0))
        raise InputError(f"error[{i}] is {error[i]:g}. An error cannot be negative.")
    rows = np.flatnonzero(error == 0) if covariance is None else np.arange(len(error))
    if not len(rows):
        return
    shifts = np.hstack([np.zeros((len(rows), 0)), *(np.asarray(part)[rows] for part in sources)])
    variance = error[rows] ** 2 + (shifts**2).sum(axis=1)
    if covariance is not None:
        covariance = np.asarray(covariance)
        variance += covariance.diagonal()
    if (variance <= 0).any():
        i = rows[np.argmax(variance <= 0)]
        raise InputError(f"Point {i} has no positive uncertainty. Give it one, or leave it out.")
    scale = np.sqrt(variance)
    shifts = shifts / scale[:, None]
    if covariance is not None:
        check_symmetric("The covariance", covariance, scale)
        if not singular:
            extra = covariance / np.outer(scale, scale)
            _check_definite(extra + shifts @ shifts.T + np.diag((error / scale) ** 2))
    elif not singular and np.linalg.matrix_rank(shifts, tol=1e-7) < len(rows):
        raise InputError(
            f"{len(rows)} points (the first is point {rows[0]}) have only correlated sources, so "
            "the covariance is not positive definite. Give them an uncorrelated error."
        )


def check_symmetric(what: str, matrix: np.ndarray, errors: np.ndarray) -> None:
    """Refuse a covariance matrix that is not symmetric, judged in units of the ``errors``."""
    skew = np.abs(matrix - matrix.T) / errors / errors[:, None]
    i, j = np.unravel_index(np.argmax(skew), skew.shape)
    if skew[i, j] > 1e-9:
        raise InputError(
            f"{what} is not symmetric: [{i}, {j}] is {matrix[i, j]:g} but [{j}, {i}] is "
            f"{matrix[j, i]:g}. Give the whole matrix."
        )


def _check_definite(correlation: np.ndarray) -> None:
    with suppress(np.linalg.LinAlgError):
        if np.linalg.cholesky(correlation).diagonal().min() > 1e-7:
            return
    raise InputError(
        "The covariance is not positive definite: the lowest eigenvalue of its correlation matrix "
        f"is {np.linalg.eigvalsh(correlation)[0]:.3g}. Look for rounded entries or repeated points."
    )
