"""Neutral-current scattering of charged leptons."""

from bayes_sf.physics.kinematics import MASS_Z, SIN2_THETA_W, Columns, y_minus, y_plus, y_tilde
from bayes_sf.processes.process import Coefficients, Derived, Process, R, longitudinal_bounds


def _coefficients(points: Columns) -> Coefficients:
    """σ_r = (Ỹ F2 − y² FL − q Y₋ xF3) / Y, for lepton charge q.

    Y is what the table was divided by: Y₊ where the column ``massless`` is 1, and otherwise Ỹ.
    """
    y = points["y"]
    tilde = divisor = y_tilde(points["x"], points["Q2"], y)
    if "massless" in points:
        divisor = tilde + (points["massless"] == 1) * (y_plus(y) - tilde)
    return {
        "F2": tilde / divisor,
        "FL": -(y**2) / divisor,
        "xF3": -points["charge"] * y_minus(y) / divisor,
    }


def _interference(centre: Columns) -> Coefficients:
    """xF3^γZ = 2 xF3 / κ, neglecting pure Z exchange."""
    propagator = centre["Q2"] / (centre["Q2"] + MASS_Z**2)
    kappa = propagator / (4 * SIN2_THETA_W * (1 - SIN2_THETA_W))
    return {"xF3": 2 / kappa}


NC = Process(
    name="nc",
    functions=("F2", "FL", "xF3"),
    coefficients=_coefficients,
    needs=("x", "Q2", "y"),
    default=("F2", "FL"),
    default_with_both_signs=("F2", "xF3"),
    sign="charge",
    needs_sign=("xF3",),
    changes_sign=("xF3",),
    derived=(R, Derived("xF3gZ", ("xF3",), _interference)),
    bounds=longitudinal_bounds("F2", "FL"),
)
