"""JAX's factorizations, of a matrix or of each in a stack, for `core.primitives`."""

from contextlib import suppress
from functools import partial
from operator import itemgetter

import numpy as np

from bayes_sf.core.types import Operation, PyTree


def factorization(
    name: str, given: PyTree, first_is_used: bool, in_jax: Operation
) -> Operation | None:
    """For the operation of this name and these settings; None if it is no such thing."""
    factorize = _in_numpy(name, given, first_is_used)
    return None if factorize is None else partial(_if_regular, factorize, in_jax)


def _in_numpy(name: str, given: PyTree, first_is_used: bool) -> Operation | None:
    match name:
        case "cholesky":
            return np.linalg.cholesky
        case "qr" if not given["pivoting"] and not given["full_matrices"]:
            return np.linalg.qr if first_is_used else lambda a: (None, np.linalg.qr(a, "r"))
        case "svd" if given["compute_uv"] and given["subset_by_index"] is None:
            return lambda a: itemgetter(1, 0, 2)(np.linalg.svd(a, given["full_matrices"]))
        case "eigh" if given["subset_by_index"] is None:
            return lambda a: np.linalg.eigh(a, "L" if given["lower"] else "U")[::-1]
        case "triangular_solve" if given["left_side"] and not given["unit_diagonal"]:
            return partial(_solve_triangular, given["lower"], given["transpose_a"])
    return None


def _if_regular(factorize: Operation, in_jax: Operation, *arrays: np.ndarray) -> PyTree:
    """Where NumPy raises, JAX gives NaN."""
    if all(array.size and np.isfinite(array).all() for array in arrays):
        with suppress(np.linalg.LinAlgError):
            return factorize(*arrays)
    return in_jax(*arrays)


def _solve_triangular(lower: bool, transposed: bool, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_triangular

    found = np.empty(b.shape)
    for i in np.ndindex(a.shape[:-2]):
        found[i] = solve_triangular(a[i], b[i], int(transposed), lower, check_finite=False)
    return found
