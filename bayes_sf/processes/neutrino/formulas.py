"""Charged-current scattering of neutrinos on an isoscalar target."""

import math

from bayes_sf.physics.kinematics import (
    FERMI,
    GEV2_IN_CM2,
    MASS,
    MASS_W,
    Columns,
    y_minus,
    y_tilde,
)
from bayes_sf.processes.definitions import Coefficients


def coefficients(points: Columns) -> Coefficients:
    """(1/E) d²σ/dxdy = k (Ỹ F2 − y² FL ± Y₋ xF3 + Y₋ ΔxF3 / 2), in 10⁻³⁸ cm²/GeV.

    k = G_F² M / (2π (1 + Q²/M_W²)²). The sign is + for ν, whose outgoing lepton has charge −1.
    F2, FL and xF3 are means over ν and ν̄, and ΔxF3 = xF3(ν) − xF3(ν̄).
    """
    y, q2 = points["y"], points["Q2"]
    scale = FERMI**2 * MASS / (2 * math.pi * (1 + q2 / MASS_W**2) ** 2) * GEV2_IN_CM2 * 1e38
    return {
        "F2": scale * y_tilde(points["x"], q2, y),
        "FL": -scale * y**2,
        "xF3": -scale * points["charge"] * y_minus(y),
        "dxF3": scale * y_minus(y) / 2,
    }
