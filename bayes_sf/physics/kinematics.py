"""Physical constants and the kinematic factors of lepton scattering, which all layers share.

They include the factors between raw and reduced cross sections, and the usual nuclear targets.
Energies are in GeV and areas in GeV⁻². The kinematic factors take NumPy and JAX arrays alike.
"""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Column: TypeAlias = np.ndarray | Array
"""One number for each point."""
Columns: TypeAlias = Mapping[str, Column]
"""Kinematics by name, with an entry for each point or each cell."""
Real = TypeVar("Real", float, np.ndarray, Array, Column)

MASS = 0.938272
MUON_MASS = 0.1056584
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

RAW_UNITS = {"dOmega-dE": "GeV⁻³", "dx-dQ2": "GeV⁻⁴", "dx-dy": "GeV⁻²"}
"""The raw observables, each with its unit."""
PER_ANGLE = "dOmega"
"""dσ/dΩ, which is raw too, but has no second variable: only elastic scattering has one."""
UNITS = RAW_UNITS | {PER_ANGLE: "GeV⁻²/sr"}


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any array is JAX's, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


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


def z_over_photon(q2: Real) -> Real:
    """κ = Q² / ((Q² + M_Z²) 4 sin²θ_W cos²θ_W), the strength of Z exchange beside the photon's."""
    return q2 / (q2 + MASS_Z**2) / (4 * SIN2_THETA_W * (1 - SIN2_THETA_W))


def neutrino_scale(q2: Real) -> Real:
    """G_F² M / (2π (1 + Q²/M_W²)²), the factor of neutrino cross sections, in `NEUTRINO_UNIT`."""
    return FERMI**2 * MASS / (2 * math.pi * (1 + q2 / MASS_W**2) ** 2) * GEV2_IN_CM2 * 1e38


def dipole(q2: Real) -> Real:
    """GD = (1 + Q² / 0.71 GeV²)⁻², which is about the proton's GE and GM/μ."""
    return (1 + q2 / 0.71) ** -2


def fixed_target_s(beam_energy: Real) -> Real:
    """The s in Q² = s x y on a target at rest: 2 M E."""
    return 2 * MASS * beam_energy


def hadronic_mass2(x: Real, q2: Real) -> Real:
    """W² = M² + Q² (1/x − 1)."""
    return MASS**2 + q2 * (1 / x - 1)


def stated_w2(at: Columns) -> np.ndarray:
    """Return W² as printed where it is, since x has too few digits to place a resonance."""
    printed = np.asarray(at.get("W2", np.nan))
    return np.where(np.isnan(printed), hadronic_mass2(at["x"], at["Q2"]), printed)


def bjorken_x(w2: Real, q2: Real) -> Real:
    """x = Q² / (W² − M² + Q²)."""
    return q2 / (w2 - MASS**2 + q2)


def elastic_weights(q2: Column, y: Column, mass: Column | float = 0.0) -> tuple[Column, Column]:
    """The weights A of GE² and T of τ GM² in elastic scattering of a lepton of mass m.

    A = 4 E E′ − Q² and T = A + 2 (1 + τ)(Q² − 2m²), with total energies. Their quotient is ε.
    """
    electric = (q2 / (MASS * y)) ** 2 * (1 - y) - q2
    return electric, electric + (2 + q2 / (2 * MASS**2)) * (q2 - 2 * mass**2)


def per_reduced_elastic(
    q2: np.ndarray, y: np.ndarray, mass: np.ndarray | float = 0.0
) -> np.ndarray:
    """dσ/dΩ over the reduced cross section ε GE² + τ GM², at x = 1.

    With the lepton's momenta p and p′, that is α² T p′³ / (Q⁴ (1 + τ) p (E E′ − m² (1 + 2τ))).
    For a massless lepton it equals σMott / (ε (1 + τ)).
    """
    energy, tau = q2 / (2 * MASS * y), q2 / (4 * MASS**2)
    out = energy * (1 - y)
    recoil = (out**2 - mass**2) ** 1.5 / (energy * out - mass**2 * (1 + 2 * tau))
    weight = elastic_weights(q2, y, mass)[1] / (1 + tau)
    return np.asarray((ALPHA / q2) ** 2 * weight * recoil / np.sqrt(energy**2 - mass**2))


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
    if observable == "dOmega-dE":
        # The Jacobian is x E E′/(πν) on a target at rest.
        return np.asarray(per_x_q2 * (x * energy * (1 - y) / (math.pi * y)))
    return np.asarray(per_x_q2 * (q2 / y if observable == "dx-dy" else 1.0))


class Nucleus(NamedTuple):
    """A target with Z protons among its A nucleons."""

    Z: float
    A: float

    @property
    def protons(self) -> float:
        """The share of protons, Z/A."""
        return self.Z / self.A

    def __str__(self) -> str:
        return f"Z={self.Z:g},A={self.A:g}"


NUCLEI = {
    "p": Nucleus(1, 1),
    "n": Nucleus(0, 1),
    "d": Nucleus(1, 2),
    "c": Nucleus(6, 12),
    "o": Nucleus(8, 16),
    "ne": Nucleus(10, 20),
    "al": Nucleus(13, 27),
    "ar": Nucleus(18, 40),
    "ca": Nucleus(20, 40),
    "fe": Nucleus(26, 56),
    "w": Nucleus(74, 184),
    "au": Nucleus(79, 197),
    "pb": Nucleus(82, 207),
}
"""The usual targets, by the names that they have after reading."""


NUCLEONS = ("p", "d")
"""The targets from whose functions those of the neutron follow. The deuteron is per nucleon."""
_OF_NUCLEONS = {"p": (1.0, 0.0), "d": (0.0, 1.0), "n": (-1.0, 2.0), "": (0.0, 0.0)}


def of_nucleons(target: object) -> tuple[tuple[float, float], tuple[float, float]] | None:
    """Write a target such as n or d/p as a quotient of two combinations of p and d.

    Returns the factors of p and d above and below the line, which are 0 below for what is no
    ratio. Nuclear effects are neglected, so n = 2 d − p. Any other target gives None.
    """
    above, _, below = str(target).partition("/")
    if not above or not {above, below} <= _OF_NUCLEONS.keys():
        return None
    return _OF_NUCLEONS[above], _OF_NUCLEONS[below]
