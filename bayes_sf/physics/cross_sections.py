"""Raw cross sections as multiples of the reduced ones. Energies are in GeV, areas in GeV⁻²."""

import math

import numpy as np

from bayes_sf.physics.kinematics import ALPHA, FERMI, GEV2_IN_CM2, MASS, MASS_W, y_tilde

RAW_UNITS = {"dOmega-dE": "GeV⁻³", "dx-dQ2": "GeV⁻⁴", "dx-dy": "GeV⁻²"}
"""The raw observables, each with its unit."""
PER_ANGLE = "dOmega"
"""dσ/dΩ, which is raw too, but has no second variable: only elastic scattering has one."""
UNITS = RAW_UNITS | {PER_ANGLE: "GeV⁻²/sr"}


def per_reduced_elastic(q2: np.ndarray, y: np.ndarray) -> np.ndarray:
    """dσ/dΩ = σMott / (ε (1 + τ)) times the reduced cross section, at x = 1.

    σMott = α² cos²(θ/2) E′ / (4 E³ sin⁴(θ/2)). As cos²(θ/2) / ε = 1 + (1 + 2τ) sin²(θ/2), the
    quotient stays finite at 180°.
    """
    energy, tau = q2 / (2 * MASS * y), q2 / (4 * MASS**2)
    sin2 = q2 / (4 * energy**2 * (1 - y))
    angles = (1 + (1 + 2 * tau) * sin2) / sin2**2
    return np.asarray(ALPHA**2 * angles * (1 - y) / (4 * energy**2 * (1 + tau)))


def per_reduced(
    observable: str,
    process: str,
    x: np.ndarray,
    q2: np.ndarray,
    y: np.ndarray,
    energy: np.ndarray | None = None,
) -> np.ndarray:
    """The raw cross section where the reduced one is 1, in the unit of `RAW_UNITS`.

    ``nc``:  d²σ/dx dQ² = 2πα² Ỹ / (x Q⁴) σ_r, which is the massive reduction
    ``cc``:  d²σ/dx dQ² = G_F² / (2π x) (1 + Q²/M_W²)⁻² σ_r
    ``neutrino``:  d²σ/dx dy = E times the process's value, which is in 10⁻³⁸ cm²/GeV

    A known beam energy is better than the one that rounded x, Q² and y imply.
    """
    implied = q2 / (2 * MASS * x * y)
    energy = implied if energy is None else np.where(np.isnan(energy), implied, energy)
    if process == "neutrino":
        per_x_q2 = energy * 1e-38 / GEV2_IN_CM2 * y / q2
    elif process == "nc":
        per_x_q2 = 2 * math.pi * ALPHA**2 * y_tilde(x, q2, y) / (x * q2**2)
    else:
        per_x_q2 = FERMI**2 / (2 * math.pi * x) / (1 + q2 / MASS_W**2) ** 2
    return np.asarray(per_x_q2 * _jacobian(observable, x, q2, y, energy))


def _jacobian(
    observable: str, x: np.ndarray, q2: np.ndarray, y: np.ndarray, energy: np.ndarray
) -> np.ndarray | float:
    """The observable over d²σ/dx dQ²: Q²/y for dx dy, and x E E′/(πν) on a target at rest."""
    if observable == "dx-dQ2":
        return 1.0
    if observable == "dx-dy":
        return np.asarray(q2 / y)
    return np.asarray(x * energy * (1 - y) / (math.pi * y))
