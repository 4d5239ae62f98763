"""Whether a cell's points separate its functions, and the orthonormal basis that shows it."""

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.core.arrays import Arrays
from bayes_sf.core.cell import Cell, map_cells
from bayes_sf.core.estimate import Status
from bayes_sf.core.linalg import orthonormalize


def design_status(cell: Cell) -> Array:
    """Whether any estimator could solve this cell."""
    separable = orthonormalize(cell.design)[2].all()
    enough = cell.mask.sum() >= cell.design.shape[1]
    status = jnp.where(separable, Status.OK, Status.NOT_SEPARABLE)
    return jnp.where(enough, status, Status.TOO_FEW_POINTS)


def factorize(problem: Arrays) -> tuple[Array, Array, Array]:
    """Each cell's ``design / unit error = Q T⁻¹``: Q (N, K), T (B, K, K) and the status."""

    def one(cell: Cell) -> tuple[Array, tuple[Array, Array]]:
        q, t, _ = orthonormalize(cell.design)
        status = design_status(cell)
        solved = status == Status.OK
        return jnp.where(solved, q, 0.0), (jnp.where(solved, t, 0.0), status)

    q, (t, status) = map_cells(one, problem)
    return q, t, status


@jax.jit
def cell_status(problem: Arrays) -> Array:
    """(B,) a `Status` that says whether each cell's own points separate the functions."""
    return factorize(problem)[2]
