"""From a neutrino cross section as measured to that of an isoscalar nucleon without radiation.

``points`` has x, Q2, y and charge, and ``protons`` is the target's Z/A. NumPy and JAX arrays both
work.
"""

import numpy as np

from bayes_sf.physics.kinematics import ALPHA, MASS_Z, Column, Columns
from bayes_sf.physics.partons import PartonSet, charged_current
from bayes_sf.physics.world_fits import namespace
from bayes_sf.processes.neutrino.formulas import coefficients

MUON_MASS = 0.1056584
_NODES = 32


def leading_order(partons: PartonSet, points: Columns, protons: Column | float) -> Column:
    """The cross section from each beam's own F2 = 2 (q + q̄) and xF3 = 2 (q − q̄), with FL = 0."""
    densities = partons.densities(points["x"], points["Q2"], protons)
    quarks, antiquarks = charged_current(densities, points["charge"] < 0)
    of = coefficients(points)
    return 2 * (of["F2"] * (quarks + antiquarks) + of["xF3"] * (quarks - antiquarks))


def isoscalar_factor(partons: PartonSet, points: Columns, protons: Column | float) -> Column:
    """σ(Z/A = ½) / σ(Z/A) at leading order."""
    return leading_order(partons, points, 0.5) / leading_order(partons, points, protons)


def neutron_excess(points: Columns, protons: Column | float, of_f2: Column | float) -> Column:
    """What the target adds to the coefficient of xF3: (1 − 2Z/A) g (η a + b).

    It needs no densities. The excess is in u − d, which is about g xF3, with g = (1 − r)/(1 + r)
    and r = 0.57 (1 − x) for d/u of the valence quarks. η is +1 for ν and −1 for ν̄, a is the
    coefficient ``of_f2``, and η b that of xF3.
    """
    d_over_u = 0.57 * (1 - points["x"])
    g = (1 - d_over_u) / (1 + d_over_u)
    eta = -points["charge"]
    return (1 - 2 * protons) * g * eta * (of_f2 + coefficients(points)["xF3"])


def radiative_factor(
    partons: PartonSet, points: Columns, protons: Column | float, log_shift: float = 0.0
) -> Column:
    """σ(Born) / σ(measured) = 1 / ([1 + (α/2π) L I] [1 + (α/π) ln(M_Z²/Q²)]).

    The first bracket is the leading logarithm of photons off the muon (De Rújula, Petronzio and
    Savoy-Navarro, 1979), with L = ln(2 M E z₀²/m²) + ``log_shift`` and z₀ = 1 − y + x y. The
    second is the short-distance term.
    """
    x, q2, y = points["x"], points["Q2"], points["y"]
    xp = namespace(x, q2, y)
    z0 = 1 - y + x * y
    logarithm = xp.log(q2 / (x * y) * z0**2 / MUON_MASS**2) + log_shift
    off_muon = 1 + ALPHA / (2 * np.pi) * logarithm * _migration(partons, points, protons, z0)
    return 1 / (off_muon * (1 + ALPHA / np.pi * xp.log(MASS_Z**2 / q2)))


def _migration(partons: PartonSet, points: Columns, protons: Column | float, z0: Column) -> Column:
    """I: the events that a photon moves to this point, less those that it moves away.

    The muon keeps a fraction z of its energy. With w = z + y − 1, at a fixed beam energy,
    I = ∫ from z₀ to 1 of dz (1 + z²)/(1 − z) [y/(z w) σ(x y/w, w/z) / σ(x, y) − 1]
        + 2 ln(1 − z₀) + z₀ + z₀²/2.
    """
    x, q2, y = points["x"], points["Q2"], points["y"]
    born = leading_order(partons, points, protons)
    along_first_axis = (-1, *[1] * np.ndim(born))
    node, weight = (a.reshape(along_first_axis) for a in np.polynomial.legendre.leggauss(_NODES))
    z = z0 + (1 - z0) * (node + 1) / 2
    w = z + y - 1
    before = {"x": x * y / w, "Q2": q2 / z, "y": w / z, "charge": points["charge"]}
    gain = y / (z * w) * leading_order(partons, before, protons) / born
    integral = (weight * (1 - z0) / 2 * (1 + z**2) / (1 - z) * (gain - 1)).sum(axis=0)
    return integral + 2 * namespace(z0).log(1 - z0) + z0 + z0**2 / 2
