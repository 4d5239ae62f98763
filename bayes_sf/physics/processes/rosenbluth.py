"""Two processes that separate their functions by the dependence on ε, as Rosenbluth did.

``elastic`` gives the proton's form factors. With one photon exchanged, and τ = Q²/(4M²), the
reduced cross section is

    σR = ε (1 + τ) (dσ/dΩ) / σMott = ε GE² + τ GM².

A lepton's mass, in the column ``lepton_mass``, changes ε and the factor of dσ/dΩ, but not that sum.
The squares are linear in it, so they are fitted, and GE, GM and μ GE/GM are their roots.

``ratio`` takes the cross section of a target A over that of D, per nucleon and at equal x, Q² and
ε:

    σA/σD = ρ (1 + ε′ ΔR)    ρ = σT,A/σT,D    ΔR = RA − RD    ε′ = ε / (1 + ε RD)
    F2A/F2D = ρ (1 + ΔR / (1 + RD))

Both are exact. ρ and ρ ΔR are linear in the ratio, so they are fitted. RD is assumed, as R.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import Measurements, columns_of, place, require
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.physics import kinematics
from bayes_sf.physics.kinematics import MOMENT, Column, Columns, backward_y, dipole, epsilon
from bayes_sf.physics.process import Coefficients, Derived, Drawing, Planning, PointModel, Process

_SQUARES = ("GE2", "GM2")
_FAR = 2.0
"""A factor by which no measured σR differs from the dipole's: it is 0.5 at Q² = 31 GeV²."""
_ALWAYS = note(
    "Two-photon exchange is not corrected. It adds to the slope in ε, so above Q² of about 1 GeV² "
    "GE comes out larger than polarization experiments find it."
) + note("A negative GE, GM or ratio (μ GE/GM) stands for a negative square: it is −√|square|.")
_MASSLESS = note(
    f"The lepton is taken as massless. For muons give --set lepton_mass={kinematics.MUON_MASS}."
)

FUNCTIONS = ("rho", "rho_dR")
_DRIFT = 0.01
"""A plausible d ln ρ / d ln Q². SLAC's deuteron over proton drifts by about as much."""


def _tau(at: Columns) -> Column:
    return at["Q2"] / (4 * kinematics.MASS**2)


def _coefficients(points: Columns) -> Coefficients:
    mass = np.nan_to_num(points.get("lepton_mass", 0.0))
    electric, magnetic = kinematics.elastic_weights(points["Q2"], points["y"], mass)
    return {"GE2": electric / magnetic, "GM2": _tau(points)}


class Elastic(Process):
    """Elastic scattering, which refuses inelastic points, other targets and unphysical sizes."""

    def check(self, data: Measurements, assumed: Collection[str], separating: bool) -> Remarks:
        if (inelastic := data.points["x"].to_numpy() != kinematics.ELASTIC_X).any():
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
        return _ALWAYS if "lepton_mass" in data.points else _ALWAYS + _MASSLESS


def _check_size(data: Measurements) -> None:
    """Refuse values far from the dipole's σR. A wrong unit or reduction would fit just as well."""
    if all(each.format == "synthetic" for each in data.inputs):
        return
    at = {key: require(data, key, "the process elastic") for key in ("Q2", "y")}
    factors = _coefficients(columns_of(data))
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
    functions=_SQUARES,
    coefficients=_coefficients,
    needs=("Q2", "y"),
    default=_SQUARES,
    cell_keys=("Q2",),
    how_to_separate="No cell separates GE2 from GM2. That takes two values of ε at one Q²: group "
    "points with --cells auto, or give --assume GE2=dipole.",
    for_no_other="elastic cross sections",
    derived=(
        Derived("GE", ("GE2",), lambda at: {"GE2": 1.0}, root=True),
        Derived("GM", ("GM2",), lambda at: {"GM2": 1.0}, root=True),
        Derived(
            "ratio", _SQUARES, lambda at: {"GE2": MOMENT**2}, lambda at: {"GM2": 1.0}, root=True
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


def _ratio_coefficients(points: Columns) -> Coefficients:
    polarization = epsilon(points["x"], points["Q2"], points["y"])
    return {"rho": 1.0, "rho_dR": polarization / (1 + polarization * points["R"])}


def _bounds(centre: Columns, extracted: tuple[str, ...]) -> list[Coefficients]:
    """σT,A ≥ 0, and σL,A ≥ 0, which is ΔR ≥ −RD."""
    rows: list[Coefficients] = [{"rho": 1.0}, {"rho": centre["R"], "rho_dR": 1.0}]
    return [row for row in rows if row.keys() <= {*extracted}]


class TargetRatio(Process):
    """A ratio of two targets' cross sections, which needs R of the denominator's."""

    def check(self, data: Measurements, assumed: Collection[str], separating: bool) -> Remarks:
        targets = set(data.points.get("target", filter(None, [data.target])))
        if single := [name for name in sorted(targets) if "/" not in name]:
            raise InputError(
                f"The target {single[0]} is one target, so its values are no ratios. Fit them "
                "apart or, if they are ratios, name both, as in --set target=Fe/D."
            )
        if "R" not in assumed:
            raise InputError(
                "The values are ratios of cross sections, which need R of the denominator's "
                "target. Give --assume R=R1998, or a number such as R=0.2."
            )
        return note("The ratios are taken as per nucleon. R is the denominator's, and dR = RA − R.")

    def check_cells(
        self, model: PointModel, points: pd.DataFrame, cell: np.ndarray, uncentred: Problem | None
    ) -> Remarks:
        """Warn where a drift of ρ would move a ΔR that all cells share by more than its error.

        Centring has such a drift among its sources, so this concerns ``--centring none`` alone.

        With l and t the distances of ε′ and ln Q² from their weighted means in each cell, a drift s
        imitates ΔR = s Σ w l t / Σ w l², whose error is (Σ w l²)^−½.
        """
        if uncentred is None or len(model.functions) < 2 or not is_concrete(uncentred.design):
            return SILENCE
        design = np.asarray(uncentred.design)
        weight = (np.asarray(uncentred.value) / np.asarray(uncentred.unit_error())) ** 2 + 1e-300

        def from_mean(column: np.ndarray) -> np.ndarray:
            total = np.bincount(cell, weight * column)[cell]
            return column - total / np.bincount(cell, weight)[cell]

        lever = from_mean(design[:, 1] / design[:, 0])
        log_q2 = from_mean(np.log(points["Q2"].to_numpy()))
        both, of_lever, of_q2 = weight @ (lever * log_q2), weight @ lever**2, weight @ log_q2**2
        if _DRIFT * abs(both) <= np.sqrt(of_lever) + 1e-9:
            return SILENCE
        return warning(
            f"Within the cells ε is correlated with Q² ({both / np.sqrt(of_lever * of_q2):+.2f}). "
            f"A drift of rho by {_DRIFT:.0%} for each unit of ln Q² would imitate dR = "
            f"{_DRIFT * both / of_lever:+.2g}, where the error of a common dR is "
            f"{of_lever**-0.5:.2g}. Drop --centring none, or narrow the cells in Q2 with --bins "
            "or --window."
        )


RATIO = TargetRatio(
    name="ratio",
    functions=FUNCTIONS,
    coefficients=_ratio_coefficients,
    needs=("x", "Q2", "y"),
    default=FUNCTIONS,
    without_y=("rho",),
    nearly_scales=True,
    pools_q2=True,
    how_to_separate="No cell separates rho from dR. That takes two beam energies in one cell: "
    "group points with --bins or --cells auto, or give --extract rho to take dR as zero.",
    for_no_other="ratios of cross sections",
    changes_sign=("rho_dR",),
    derived=(
        Derived("dR", FUNCTIONS, lambda at: {"rho_dR": 1.0}, lambda at: {"rho": 1.0}),
        Derived(
            "F2_ratio", (*FUNCTIONS, "R"), lambda at: {"rho": 1.0, "rho_dR": 1 / (1 + at["R"])}
        ),
    ),
    bounds=_bounds,
    known=("R",),
    axes={FUNCTIONS: (r"$\sigma_A/\sigma_D$", r"$\varepsilon/(1 + \varepsilon R_D)$")},
    planning=Planning(highest_y=backward_y),
    drawing=Drawing(first=("dR", "F2_ratio")),
)
