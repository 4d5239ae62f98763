"""Orthogonal weight functions: each cancels every function but one."""

from functools import partial

import jax

from bayes_sf.estimators import least_squares, weights
from bayes_sf.estimators.cell import Cell
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.least_squares import CellFit, estimate_cells, per_cell
from bayes_sf.estimators.problem import Problem


@partial(jax.jit, static_argnames="error_scale")
def orthogonal(problem: Problem, *, error_scale: str = "fit") -> Estimate:
    """``θₖ = Σ ωₖ σ / Σ ωₖ Aₖ``, where the polynomial ωₖ(t) of degree K − 1 cancels the others.

    The weights ignore the errors. For K = 2, ``details["a"]`` (B, 2) holds the a of each
    ``ω = 1 + a t``: the paper's a₋, then a₊.
    """
    if problem.shape[1] > 1:
        weights.need_abscissa(problem, "orthogonal")
    return least_squares.run(
        partial(estimate_cells, orthogonal_cell), per_cell, problem, error_scale
    )


def orthogonal_cell(cell: Cell) -> CellFit:
    functions = cell.design.shape[1]
    basis = weights.on_scaled_values(cell, weights.polynomials(cell, functions - 1))
    projector, regular = weights.project(cell, basis)
    details = {"a": weights.linear_parameter(cell, projector)} if functions == 2 else {}
    return CellFit(projector, regular, details=details)
