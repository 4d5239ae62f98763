"""With ``g2=WW``, the integral as a linear map of the cells' own g1/F1.

The fit takes the integral as known. Here it follows every change of the cells, so that its
uncertainty, and its correlation with g1, reach all quantities.
"""

from typing import NamedTuple

import numpy as np

from bayes_sf.core.estimate import Estimate
from bayes_sf.preparation.setup import Setup
from bayes_sf.processes.asymmetry.wandzura_wilczek import TwistTwo, weighted_fit
from bayes_sf.processes.quantities import quantities_at
from bayes_sf.results import responses


class Integral(NamedTuple):
    """The curves' J coefficients change by ``of_cells · g1/F1 + of_prior · normal + constant``."""

    of_cells: np.ndarray
    """(J, B)"""
    of_prior: np.ndarray
    """(J, J) for what the cells leave open, such as the range of x above them."""
    constant: np.ndarray
    effects: np.ndarray
    """(B, Q, J) of that change on the quantities."""

    def change(self, quantities: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """(..., B, Q) to add to these quantities, for standard normal numbers (..., J)."""
        ratio = np.nan_to_num(quantities[..., 0])
        moved = ratio @ self.of_cells.T + normal @ self.of_prior.T + self.constant
        return np.tensordot(moved, self.effects, (-1, -1))


def integral_of_cells(setup: Setup, twist_two: TwistTwo, estimate: Estimate | None) -> Integral:
    """Without an estimate, each cell responds to the integral as its own χ² fit would."""
    problem, at = setup.problem, setup.at_centres()
    cell, count = np.asarray(problem.cell), len(setup.centres)
    design, error = np.asarray(problem.design)[:, 0], np.asarray(problem.own_error())
    precision = np.bincount(cell, (design / error) ** 2, count)
    if estimate is not None:
        precision = precision * np.asarray(estimate.solved)
    with np.errstate(divide="ignore"):
        cell_error = precision**-0.5
    shapes = np.nan_to_num(twist_two.curves.ratio(at))
    of_cells, of_prior = weighted_fit(shapes, cell_error)

    # The integral is part of each point's mean, so g1/F1 in turn depends on it a little.
    per_row = setup.rows.values(twist_two.per_point)
    if estimate is None:
        feedback = np.zeros_like(shapes)
        np.add.at(feedback, cell, -per_row * (design / error**2 / precision[cell])[:, None])
        feedback[precision == 0] = (shapes @ of_cells @ feedback)[precision == 0]
    else:
        feedback = -responses.to_shifts(estimate, per_row)[:, 0]
    loop = np.linalg.inv(np.eye(len(of_prior)) - of_cells @ feedback)

    raised = quantities_at(setup.process, setup.functions, at | {"A2": at["A2"] + 1})
    per_a2 = raised.constant - setup.quantities.constant
    effects = setup.quantities.numerator * feedback[:, None]
    effects += per_a2[..., None] * twist_two.curves.a2(at)[:, None]
    return Integral(loop @ of_cells, loop @ of_prior, -loop @ twist_two.coefficients, effects)
