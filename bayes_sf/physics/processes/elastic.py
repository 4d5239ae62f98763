"""Rosenbluth's separation of the proton's form factors in elastic scattering.

With one photon exchanged, and τ = Q²/(4M²), the reduced cross section is

    σR = ε (1 + τ) (dσ/dΩ) / σMott = ε GE² + τ GM².

The squares are linear in it, so they are fitted, and GE, GM and μ GE/GM are their roots.
"""

from collections.abc import Collection

import numpy as np

from bayes_sf.data.measurements import Measurements, place, require
from bayes_sf.messages import InputError, Remarks, note
from bayes_sf.physics.kinematics import (
    ELASTIC_X,
    MASS,
    MOMENT,
    Column,
    Columns,
    backward_y,
    dipole,
    epsilon,
)
from bayes_sf.physics.process import Coefficients, Derived, Drawing, Planning, Process

_FAR = 2.0
"""A factor by which no measured σR differs from the dipole's: it is 0.5 at Q² = 31 GeV²."""
_ALWAYS = note(
    "Two-photon exchange is not corrected. It adds to the slope in ε, so above Q² of about 1 GeV² "
    "GE comes out larger than polarization experiments find it."
) + note("A negative GE, GM or ratio (μ GE/GM) stands for a negative square: it is −√|square|.")


def _tau(at: Columns) -> Column:
    return at["Q2"] / (4 * MASS**2)


def _coefficients(points: Columns) -> Coefficients:
    q2 = points["Q2"]
    return {"GE2": epsilon(ELASTIC_X + 0 * q2, q2, points["y"]), "GM2": _tau(points)}


class Elastic(Process):
    def check(self, data: Measurements, assumed: Collection[str], separating: bool) -> Remarks:
        if (inelastic := data.points["x"].to_numpy() != ELASTIC_X).any():
            raise InputError(
                f"{place(data.points, int(np.argmax(inelastic)))}: x is not 1, so this is no "
                "elastic scattering. Choose another --process."
            )
        if other := set(data.points.get("target", [data.target or "p"])) - {"p"}:
            raise InputError(
                f"The process elastic has the proton's mass and magnetic moment, but the target is "
                f"{min(other)}. Cut it with --select, or give a process of your own."
            )
        _check_size(data)
        return _ALWAYS

    def cannot_separate(self, functions: Collection[str]) -> str:
        return (
            "No cell separates GE2 from GM2. That takes two values of ε at one Q²: group points "
            "with --cells auto, or give --assume GE2=dipole."
        )


def _check_size(data: Measurements) -> None:
    """A dσ/dΩ without its unit, or another paper's reduction, would fit just as well as σR."""
    if all(each.format == "synthetic" for each in data.inputs):
        return
    at = {key: require(data, key, "the process elastic") for key in ("Q2", "y")}
    factors = _coefficients(at)
    expected = np.asarray((factors["GE2"] + MOMENT**2 * factors["GM2"]) * dipole(at["Q2"]) ** 2)
    low, high = ((data.value + sigmas * data.error) / expected for sigmas in (-3, 3))
    if not (far := (low > _FAR) | (high < 0.8 / _FAR)).any():
        return
    row = int(np.argmax(far))
    raise InputError(
        f"{far.sum()} of {len(data)} values have no physical size: that of "
        f"{place(data.points, row)} is {data.value[row] / expected[row]:.3g} times the dipole's "
        "ε GE² + τ GM². For dσ/dΩ give the right --unit, such as nb/sr. A reduced cross section "
        "must be that sum itself, and not divided by τ or GD². Cut a misprint with --select."
    )


ELASTIC = Elastic(
    name="elastic",
    functions=("GE2", "GM2"),
    coefficients=_coefficients,
    needs=("Q2", "y"),
    default=("GE2", "GM2"),
    cell_keys=("Q2",),
    for_no_other="elastic cross sections",
    derived=(
        Derived("GE", ("GE2",), lambda at: {"GE2": 1.0}, root=True),
        Derived("GM", ("GM2",), lambda at: {"GM2": 1.0}, root=True),
        Derived(
            "ratio",
            ("GE2", "GM2"),
            lambda at: {"GE2": MOMENT**2},
            lambda at: {"GM2": 1.0},
            root=True,
        ),
    ),
    bounds=lambda centre, extracted: [{name: 1.0} for name in extracted],
    axes={("GM2", "GE2"): (r"$\sigma_R/G_D^2$", r"$\varepsilon$")},
    planning=Planning(highest_y=backward_y),
    drawing=Drawing(
        first=("GE", "GM", "ratio"),
        over={
            "GE": ("GE/GD", lambda at: dipole(at["Q2"])),
            "GM": ("GM/μGD", lambda at: MOMENT * dipole(at["Q2"])),
        },
        intercept="GM2",
        stretch=lambda at: (_tau(at) / dipole(at["Q2"]) ** 2, _tau(at)),
    ),
)
