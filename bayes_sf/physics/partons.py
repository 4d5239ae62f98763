"""Parton densities on a grid, and the leading-order structure functions that follow from them.

Every density is x f(x, Q²). `data.lhapdf` reads the grids, and the neutrino corrections and the
curve ``pdf`` use them. NumPy and JAX arrays both work, so that those are differentiable.

Between the nodes, values follow LHAPDF's rules. Its usual one, ``logcubic``, is a cubic Hermite
polynomial in ln x and then in ln Q². The slope at a node is the plain mean of the two chords that
meet there, or the one chord at an edge. So a value depends on the 4 × 4 nodes around it alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_sf.physics.kinematics import SIN2_THETA_W, Column, namespace, z_over_photon

RULES = ("logcubic", "log", "cubic", "linear")
"""The values of a set's ``Interpolator``. ``log`` is linear in the logarithms."""

QUARKS = {"d": 1, "u": 2, "s": 3, "c": 4, "b": 5}
FLAVOURS = QUARKS | {f"{name}bar": -code for name, code in QUARKS.items()}
"""The quarks and antiquarks, with their particle codes."""


class Nodes(NamedTuple):
    """One block of a grid, for one range of Q²."""

    x: np.ndarray
    q2: np.ndarray
    values: np.ndarray
    """(x, Q², columns)"""


class InterpolatingGrid:
    """An interpolating grid of blocks in rising Q². A value may jump from one block to the next."""

    def __init__(
        self, blocks: Sequence[Nodes], rule: str = "logcubic", floor: float | None = None
    ) -> None:
        """No value is given below ``floor``."""
        self.x_range = max(float(b.x[0]) for b in blocks), min(float(b.x[-1]) for b in blocks)
        self.q2_range = float(blocks[0].q2[0]), float(blocks[-1].q2[-1])
        self._logarithmic, self._floor = rule.startswith("log"), floor
        self._starts = [float(block.q2[0]) for block in blocks]
        self._blocks = []
        for x, q2, values in blocks:
            u, t = (np.log(x), np.log(q2)) if self._logarithmic else (x, q2)
            # With only two nodes in Q², LHAPDF is linear in x too.
            cubic = rule.endswith("cubic") and len(q2) > 2
            along_x = _polynomials(u, values, cubic)
            along_both = _polynomials(t, np.moveaxis(along_x, 2, 0), cubic)
            self._blocks.append((u, t, along_both.transpose(2, 0, 3, 1, 4).copy()))

    def at(self, x: Column, q2: Column) -> Column:
        """Interpolate the columns (..., columns) at these points. They are constant beyond the
        edges.
        """
        xp = namespace(x, q2)
        u, t = (xp.log(x), xp.log(q2)) if self._logarithmic else (x, q2)
        values = _evaluate(*self._blocks[0], u, t)
        for start, block in zip(self._starts[1:], self._blocks[1:], strict=True):
            values = xp.where((q2 >= start)[..., None], _evaluate(*block, u, t), values)
        return values if self._floor is None else xp.maximum(values, self._floor)


def _polynomials(knots: np.ndarray, values: np.ndarray, cubic: bool) -> np.ndarray:
    """Turn values (knots, ...) into coefficients (powers, intervals, ...), highest power first.

    The variable is the distance from each interval's start.
    """
    width = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    chords = np.diff(values, axis=0) / width
    if not cubic:
        return np.stack([chords, values[:-1]])
    slopes = np.concatenate([chords[:1], (chords[1:] + chords[:-1]) / 2, chords[-1:]])
    left, right = slopes[:-1] - chords, slopes[1:] - chords
    third, second = (left + right) / width**2, -(2 * left + right) / width
    return np.stack([third, second, slopes[:-1], values[:-1]])


def _evaluate(
    u_knots: np.ndarray, t_knots: np.ndarray, polynomials: np.ndarray, u: Column, t: Column
) -> Column:
    """Evaluate polynomials (powers of u, powers of t, u intervals, t intervals, columns) by
    Horner's rule.
    """
    xp = namespace(u, t)
    (i, du), (j, dt) = _interval(u_knots, u), _interval(t_knots, t)
    total = xp.zeros(())
    for highest, *lower in xp.asarray(polynomials):
        in_t = highest[i, j]
        for coefficient in lower:
            in_t = in_t * dt + coefficient[i, j]
        total = total * du + in_t
    return total


def _interval(knots: np.ndarray, value: Column) -> tuple[Column, Column]:
    """The interval that holds each value, and (..., 1) the distance from its start."""
    xp = namespace(value)
    inside = xp.where(value < knots[0], knots[0], xp.where(value > knots[-1], knots[-1], value))
    index = xp.searchsorted(knots[1:-1], inside, side="right")
    return index, (inside - xp.asarray(knots)[index])[..., None]


Densities: TypeAlias = Mapping[str, Column]
"""The density x f of each flavour, by the names in `FLAVOURS`."""


@dataclass(frozen=True, eq=False)
class PartonSet:
    """One member of a set of the proton's densities."""

    name: str
    sha256: str
    grid: InterpolatingGrid
    """The densities, with a column for each of `FLAVOURS`."""
    charm_mass: float | None
    """In GeV."""

    def densities(self, x: Column, q2: Column, protons: Column | float = 1.0) -> Densities:
        """Return the densities per nucleon of a target with Z/A = ``protons``, by isospin.

        They are frozen in Q² beyond the grid. Above its last x they fall as (1 − x)³, and vanish
        for x ≥ 1.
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
    """Compute W2 = q + q̄, WL = 0 and xW3 = q − q̄ for a beam of charged leptons."""
    quarks, antiquarks = charged_current(f, charge > 0)
    return {"W2": quarks + antiquarks, "WL": 0 * quarks, "xW3": quarks - antiquarks}


def neutrino_functions(f: Densities) -> dict[str, Column]:
    """Compute F2, FL = 0 and xF3 as means over ν and ν̄, which do not depend on Z/A."""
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
    """Return a fermion's vector and axial couplings to the Z."""
    return isospin - 2 * charge * SIN2_THETA_W, isospin


def nc_functions(f: Densities, q2: Column) -> dict[str, Column]:
    """Compute F2, FL = 0 and xF3 for unpolarized charged leptons, with γ, Z and interference."""
    kappa = z_over_photon(q2)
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
