"""Parton densities on a grid, and the leading-order structure functions that follow from them.

Every density is x f(x, Q²). NumPy and JAX arrays both work.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from bayes_sf.physics.interpolation import Grid
from bayes_sf.physics.kinematics import MASS_Z, SIN2_THETA_W, Column
from bayes_sf.physics.world_fits import namespace

QUARKS = {"d": 1, "u": 2, "s": 3, "c": 4, "b": 5}
FLAVOURS = QUARKS | {f"{name}bar": -code for name, code in QUARKS.items()}
"""With their particle codes."""

Densities: TypeAlias = Mapping[str, Column]
"""By the names in `FLAVOURS`."""


@dataclass(frozen=True, eq=False)
class PartonSet:
    """One member of a set of the proton's densities."""

    name: str
    sha256: str
    grid: Grid
    """With a column for each of `FLAVOURS`."""
    charm_mass: float | None
    """In GeV."""

    def densities(self, x: Column, q2: Column, protons: Column | float = 1.0) -> Densities:
        """Per nucleon of a target with Z/A = ``protons``, frozen in Q² beyond the grid.

        Above the grid's last x they fall as (1 − x)³, and they are zero for x ≥ 1.
        """
        xp, last = namespace(x, q2), self.grid.x_range[1]
        fall = xp.clip((1 - x) / (1 - last), 0, 1) ** 3 if last < 1 else x < 1
        values = self.grid.at(x, q2) * fall[..., None]
        proton = {name: values[..., k] for k, name in enumerate(FLAVOURS)}
        mirror = {"u": "d", "d": "u", "ubar": "dbar", "dbar": "ubar"}
        return proton | {
            name: protons * proton[name] + (1 - protons) * proton[other]
            for name, other in mirror.items()
        }


def charged_current(f: Densities, on_down: Column) -> tuple[Column, Column]:
    """The quarks and the antiquarks that a W meets.

    ``on_down`` is true for a W⁺ (a beam of ν or e⁺): d + s and ū + c̄. A W⁻ meets u + c and d̄ + s̄.
    """
    xp = namespace(f["u"], on_down)
    quarks = xp.where(on_down, f["d"] + f["s"], f["u"] + f["c"])
    return quarks, xp.where(on_down, f["ubar"] + f["cbar"], f["dbar"] + f["sbar"])


def cc_functions(f: Densities, charge: Column) -> dict[str, Column]:
    """For a beam of charged leptons, in the normalization of the process `cc`."""
    quarks, antiquarks = charged_current(f, charge > 0)
    return {"W2": quarks + antiquarks, "WL": 0 * quarks, "xW3": quarks - antiquarks}


def neutrino_functions(f: Densities) -> dict[str, Column]:
    """The means over ν and ν̄, which are the same for every Z/A."""
    quarks = f["u"] + f["d"] + f["s"] + f["c"]
    antiquarks = f["ubar"] + f["dbar"] + f["sbar"] + f["cbar"]
    return {"F2": quarks + antiquarks, "FL": 0 * quarks, "xF3": quarks - antiquarks}


def delta_xf3(partons: PartonSet, x: Column, q2: Column, charm_mass: float) -> Column:
    """xF3(ν) − xF3(ν̄) = 2 [(x/ξ) (s + s̄)(ξ) − (c + c̄)(x)] on an isoscalar target.

    A strange quark becomes a charm quark of mass m, which takes ξ = x (1 + m²/Q²).
    """
    stretch = 1 + charm_mass**2 / q2
    at_xi, at_x = partons.densities(x * stretch, q2), partons.densities(x, q2)
    return 2 * ((at_xi["s"] + at_xi["sbar"]) / stretch - at_x["c"] - at_x["cbar"])


def _couplings(charge: float, isospin: float) -> tuple[float, float]:
    """The vector and the axial one, to the Z."""
    return isospin - 2 * charge * SIN2_THETA_W, isospin


def nc_functions(f: Densities, q2: Column) -> dict[str, Column]:
    """For unpolarized charged leptons, with γ, Z and their interference."""
    kappa = q2 / (q2 + MASS_Z**2) / (4 * SIN2_THETA_W * (1 - SIN2_THETA_W))
    ve, ae = _couplings(-1, -1 / 2)
    f2 = xf3 = 0 * f["u"]
    for name in QUARKS:
        e, isospin = (2 / 3, 1 / 2) if name in ("u", "c") else (-1 / 3, -1 / 2)
        v, a = _couplings(e, isospin)
        even = e**2 - 2 * e * v * ve * kappa + (ve**2 + ae**2) * (v**2 + a**2) * kappa**2
        odd = -2 * e * a * ae * kappa + 4 * v * a * ve * ae * kappa**2
        f2 = f2 + even * (f[name] + f[f"{name}bar"])
        xf3 = xf3 + odd * (f[name] - f[f"{name}bar"])
    return {"F2": f2, "FL": 0 * f2, "xF3": xf3}
