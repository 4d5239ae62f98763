"""The paper's two-function cross section, on an x,y grid and on an x,Q² grid."""

import dataclasses

from bayes_sf.physics.kinematics import Columns, y_minus, y_plus
from bayes_sf.physics.process import Coefficients, Process


def _on_y(points: Columns) -> Coefficients:
    """σ = Y₊ f + Y₋ g."""
    return {"f": y_plus(points["y"]), "g": y_minus(points["y"])}


def _on_q2(points: Columns) -> Coefficients:
    """σ = (Y₊ f + Y₋ g) / x, with y = Q² / (s x)."""
    return {name: factor / points["x"] for name, factor in _on_y(points).items()}


FG = Process(
    name="fg",
    functions=("f", "g"),
    coefficients=_on_y,
    needs=("x", "y"),
    default=("f", "g"),
    cell_keys=("x",),
    bounds=lambda centre, extracted: [{name: 1.0} for name in extracted],
    axes={("f", "g"): (r"$\sigma/Y_+$", "$Y_-/Y_+$")},
)
FG_Q2 = dataclasses.replace(
    FG,
    name="fg-q2",
    coefficients=_on_q2,
    q2_is_lever_arm=True,
    axes={("f", "g"): (r"$x\,\sigma/Y_+$", "$Y_-/Y_+$")},
)
