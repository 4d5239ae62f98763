"""The ratio of the cross sections of two targets, A over D, per nucleon and at equal x, Q² and ε.

    σA/σD = ρ (1 + ε′ ΔR)    ρ = σT,A/σT,D    ΔR = RA − RD    ε′ = ε / (1 + ε RD)
    F2A/F2D = ρ (1 + ΔR / (1 + RD))

Both are exact. ρ and ρ ΔR are linear in the ratio, so they are fitted. RD is assumed, as R.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.physics.kinematics import Columns, backward_y, epsilon
from bayes_sf.physics.process import Coefficients, Derived, Drawing, Planning, Process

FUNCTIONS = ("rho", "rho_dR")
_DRIFT = 0.01
"""A plausible d ln ρ / d ln Q². SLAC's deuteron over proton drifts by about as much."""


def _coefficients(points: Columns) -> Coefficients:
    polarization = epsilon(points["x"], points["Q2"], points["y"])
    return {"rho": 1.0, "rho_dR": polarization / (1 + polarization * points["R"])}


def _bounds(centre: Columns, extracted: tuple[str, ...]) -> list[Coefficients]:
    """σT,A ≥ 0, and σL,A ≥ 0, which is ΔR ≥ −RD."""
    rows: list[Coefficients] = [{"rho": 1.0}, {"rho": centre["R"], "rho_dR": 1.0}]
    return [row for row in rows if row.keys() <= {*extracted}]


class TargetRatio(Process):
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

    def check_lever_arms(self, points: pd.DataFrame, problem: Problem, centred: bool) -> Remarks:
        """Warn where a drift of ρ would move a ΔR that all cells share by more than its error.

        Centring has such a drift among its sources, so this concerns ``--centring none`` alone.

        With l and t the distances of ε′ and ln Q² from their weighted means in each cell, a drift s
        imitates ΔR = s Σ w l t / Σ w l², whose error is (Σ w l²)^−½.
        """
        if centred or problem.shape[1] < len(FUNCTIONS) or not is_concrete(problem.design):
            return SILENCE
        design, cell = np.asarray(problem.design), np.asarray(problem.cell)
        weight = (np.asarray(problem.value) / np.asarray(problem.unit_error())) ** 2 + 1e-300

        def from_mean(column: np.ndarray) -> np.ndarray:
            return np.asarray(
                column - np.bincount(cell, weight * column)[cell] / np.bincount(cell, weight)[cell]
            )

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

    def cannot_separate(self, functions: Collection[str]) -> str:
        return (
            "No cell separates rho from dR. That takes two beam energies in one cell: group points "
            "with --bins or --cells auto, or give --extract rho to take dR as zero."
        )


RATIO = TargetRatio(
    name="ratio",
    functions=FUNCTIONS,
    coefficients=_coefficients,
    needs=("x", "Q2", "y"),
    default=FUNCTIONS,
    nearly_scales=True,
    pools_q2=True,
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
