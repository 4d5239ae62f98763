"""Neutral-current scattering of charged leptons."""

import numpy as np
import pandas as pd

from bayes_sf.physics.kinematics import MASS_Z, SIN2_THETA_W, Columns, y_minus, y_plus, y_tilde
from bayes_sf.processes.definitions import Coefficients, Derived, Planning
from bayes_sf.processes.longitudinal import R, longitudinal_bounds, transverse
from bayes_sf.processes.process import Process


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


def _f1(centre: Columns) -> Coefficients:
    """F1 = ((1 + γ²) F2 − FL) / 2x."""
    return {name: factor / (2 * centre["x"]) for name, factor in transverse(centre).items()}


class NeutralCurrent(Process):
    def other_convention(self, points: pd.DataFrame) -> tuple[np.ndarray, str] | None:
        """Values of unstated form are taken as divided by Ỹ."""
        unstated = points["massless"].isna().to_numpy() if "massless" in points else True
        x, q2, y = (points[key].to_numpy() for key in ("x", "Q2", "y"))
        return unstated * (y_plus(y) / y_tilde(x, q2, y) - 1), (
            "The input does not say what its cross sections were divided by. Ỹ = Y₊ + γ²y²/2 was "
            "assumed; Y₊ would move {function} by up to {sigmas:.1f}σ. Look up the definition, and "
            "give --reduction massive (Ỹ) or --reduction massless (Y₊)."
        )


NC = NeutralCurrent(
    name="nc",
    functions=("F2", "FL", "xF3"),
    coefficients=_coefficients,
    needs=("x", "Q2", "y"),
    default=("F2", "FL"),
    default_with_both_signs=("F2", "xF3"),
    sign="charge",
    needs_sign=("xF3",),
    changes_sign=("xF3",),
    derived=(
        R,
        Derived("xF3gZ", ("xF3",), _interference),
        Derived("F1", ("F2", "FL"), _f1, on_request=True),
    ),
    bounds=longitudinal_bounds("F2", "FL"),
    conventions={"massless": 0.0},
    axes={
        ("F2", "FL"): (r"$\sigma_r$", "$y^2/Y_+$"),
        ("F2", "FL", "fixed target"): (r"$F_2 - (y^2/\tilde{Y})\,F_L$", r"$y^2/\tilde{Y}$"),
        ("F2", "xF3"): (r"$\sigma_r$", r"$\mp Y_-/Y_+$ for $\ell^\pm$"),
    },
    planning=Planning(rate=lambda points: 1.0),
)
