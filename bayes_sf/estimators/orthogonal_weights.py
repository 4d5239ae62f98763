"""The paper's method of orthogonal weight functions: each weight cancels every function but one.

For ``σ = Y₊ f + Y₋ g`` the paper takes ``ω(y; a) = 1 + a y``, and chooses a± so that
``Σ ω(y; a±) Y± = 0``:

    a± = −Σ Y± / Σ y Y±,    f = Σ ω(a₋) σ / Σ ω(a₋) Y₊,    g = Σ ω(a₊) σ / Σ ω(a₊) Y₋

For K functions the weights are polynomials of degree K − 1.
"""

from functools import partial

import jax

from bayes_sf.estimators import weights
from bayes_sf.estimators.cell import Cell, CellFit
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.problem import Problem


@partial(jax.jit, static_argnames="error_scale")
def orthogonal(problem: Problem, *, error_scale: str = "fit") -> Estimate:
    """Estimate ``θₖ = Σ ωₖ σ / Σ ωₖ Aₖ``, where the polynomial ωₖ(t) cancels the other functions.

    The weights ignore the errors. For K = 2, ``details["a"]`` (B, 2) holds the a of each
    ``ω = 1 + a t``: the paper's a₋, then a₊.
    """
    if problem.shape[1] > 1:
        weights.need_abscissa(problem, "orthogonal")
    return weights.fit_cells(orthogonal_cell, problem, error_scale)


def orthogonal_cell(cell: Cell) -> CellFit:
    """Find the orthogonal weights of one cell."""
    functions = cell.design.shape[1]
    basis = weights.on_scaled_values(cell, weights.polynomials(cell, functions - 1))
    projector, regular = weights.project(cell, basis)
    details = {"a": weights.linear_parameter(cell, projector)} if functions == 2 else {}
    return CellFit(projector, regular, details=details)
