"""Charged-current scattering of charged leptons."""

from bayes_sf.physics.kinematics import Columns, y_minus, y_plus
from bayes_sf.physics.process import Coefficients, Process
from bayes_sf.physics.processes.nc import longitudinal_bounds, minor_longitudinal


def _coefficients(points: Columns) -> Coefficients:
    """σ_r = (Y₊ W2 − y² WL − q Y₋ xW3) / 2, for lepton charge q."""
    y = points["y"]
    return {"W2": y_plus(y) / 2, "WL": -(y**2) / 2, "xW3": -points["charge"] * y_minus(y) / 2}


CC = Process(
    name="cc",
    functions=("W2", "WL", "xW3"),
    coefficients=_coefficients,
    needs=("x", "Q2", "y", "charge"),
    default=("W2", "xW3"),
    minor=(minor_longitudinal("W2", "WL"),),
    # W⁺ and W⁻ see different quarks, so the two charges have different functions.
    cell_keys=("x", "Q2", "charge"),
    changes_sign=("xW3",),
    bounds=longitudinal_bounds("W2", "WL"),
)
