"""Constants and kinematic factors. Energies are in GeV; NumPy and JAX arrays both work."""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array

Column: TypeAlias = np.ndarray | Array
"""One number for each point."""
Columns: TypeAlias = Mapping[str, Column]
"""Kinematics by name, with an entry for each point or each cell."""
Real = TypeVar("Real", float, np.ndarray, Array, Column)

MASS = 0.938272
MOMENT = 2.792847  # μ, the proton's magnetic moment in nuclear magnetons
MASS_Z = 91.1876
MASS_W = 80.379
SIN2_THETA_W = 0.23127
FERMI = 1.1663787e-5  # GeV⁻²
ALPHA = 1 / 137.035999
GEV2_IN_CM2 = 0.3893794e-27  # (ħc)²: 1 GeV⁻² in cm²

ELASTIC_X = 1.0
"""Where points lie, and curves are evaluated, if the functions depend on Q² alone."""

NEUTRINO_UNIT = "1e-38 cm²/GeV"
POLARIZED_UNIT = "GeV⁻³"


def y_plus(y: Real) -> Real:
    """Y₊ = 1 + (1 − y)²."""
    return 1 + (1 - y) ** 2


def y_minus(y: Real) -> Real:
    """Y₋ = 1 − (1 − y)²."""
    return y * (2 - y)


def gamma2(x: Real, q2: Real) -> Real:
    """γ² = 4 M² x² / Q², the target-mass term."""
    return 4 * MASS**2 * x**2 / q2


def y_tilde(x: Real, q2: Real, y: Real) -> Real:
    """Ỹ = Y₊ + γ² y² / 2."""
    return y_plus(y) + gamma2(x, q2) * y**2 / 2


def epsilon(x: Real, q2: Real, y: Real) -> Real:
    """ε = 1 − (1 + γ²) y² / Ỹ, the virtual photon's longitudinal polarization."""
    return 1 - (1 + gamma2(x, q2)) * y**2 / y_tilde(x, q2, y)


def backward_y(x: Real, q2: Real) -> Real:
    """The highest y, at which the lepton is scattered backward and ε = 0."""
    return 2 / (1 + (1 + gamma2(x, q2)) ** 0.5)


def dipole(q2: Real) -> Real:
    """GD = (1 + Q² / 0.71 GeV²)⁻², which is about the proton's GE and GM/μ."""
    return (1 + q2 / 0.71) ** -2


def fixed_target_s(beam_energy: Real) -> Real:
    """The s in Q² = s x y on a target at rest: 2 M E."""
    return 2 * MASS * beam_energy


def hadronic_mass2(x: Real, q2: Real) -> Real:
    """W² = M² + Q² (1/x − 1)."""
    return MASS**2 + q2 * (1 / x - 1)


def bjorken_x(w2: Real, q2: Real) -> Real:
    """x = Q² / (W² − M² + Q²)."""
    return q2 / (w2 - MASS**2 + q2)
