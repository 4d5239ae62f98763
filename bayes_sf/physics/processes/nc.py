"""Neutral-current scattering of charged leptons, the process ``nc``.

The ratio R, the typical size of FL and its positivity bounds are defined here, and serve the
charged-current processes too. So are the Nachtmann moments of F2 and FL.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import Remarks, note
from bayes_sf.options import Options
from bayes_sf.physics.kinematics import Columns, gamma2, y_minus, y_plus, y_tilde, z_over_photon
from bayes_sf.physics.process import (
    Bounds,
    Coefficients,
    Derived,
    FurtherRows,
    Minor,
    Planning,
    PointModel,
    Process,
    Rule,
    Term,
)
from bayes_sf.physics.processes.neutron import unpolarized_neutron
from bayes_sf.physics.terms import matters
from bayes_sf.physics.world_fits import r1990

NACHTMANN = "nachtmann"
"""The word for --rule that asks for `nachtmann`."""

_LEAST_SPREAD = 0.2
"""The least error on R / (1 + R). R1990 is 0.1 at HERA's low x, where R is about 0.25."""

_FIXED_TARGET_S = 2000.0
"""A squared energy s, in GeV², above that of every fixed-target experiment."""


def minor_longitudinal(total: str, longitudinal: str) -> Minor:
    """FL = (1 + γ²) F2 R / (1 + R) under the given names, with R from SLAC's fit R1990.

    That fit is to electrons on hydrogen and deuterium. For other beams, targets and kinematics it
    gives only the size, so the error is the whole value.
    """

    def size(at: Arrays) -> tuple[np.ndarray, np.ndarray]:
        r = np.maximum(r1990(np.minimum(at["x"], 1), at["Q2"]), 0)
        share, factor = r / (1 + r), np.asarray(1 + gamma2(at["x"], at["Q2"]))
        return factor * share, factor * np.maximum(share, _LEAST_SPREAD)

    words = f"that of R1990, with an error of 100 %, and at least {_LEAST_SPREAD} {total}"
    return Minor(longitudinal, total, size, words, extractable=True)


def longitudinal_bounds(total: str, longitudinal: str) -> Bounds:
    """0 ≤ FL ≤ (1 + γ²) F2 under the given names, for whichever of the two are extracted."""

    def bounds(centre: Columns, extracted: tuple[str, ...]) -> list[Coefficients]:
        if total in extracted and longitudinal in extracted:
            limit = 1 + gamma2(centre["x"], centre["Q2"])
            return [{longitudinal: 1.0}, {total: limit, longitudinal: -1.0}]
        return [{name: 1.0} for name in (total, longitudinal) if name in extracted]

    return bounds


def transverse(centre: Columns) -> Coefficients:
    """2x F1 = (1 + γ²) F2 − FL."""
    return {"F2": 1 + gamma2(centre["x"], centre["Q2"]), "FL": -1.0}


R = Derived("R", ("F2", "FL"), lambda centre: {"FL": 1.0}, transverse)
"""R = σL / σT = FL / (2x F1)."""


def nachtmann(power: float) -> dict[str, Rule]:
    """Return the integrands of the Nachtmann moments of F2 and FL, of order n = power + 2.

    With r = √(1 + γ²) and ξ = 2x / (1 + r) they are

        ξⁿ⁺¹/x³ F2 (3 + 3 (n + 1) r + n (n + 2) r²) / ((n + 2)(n + 3)),
        ξⁿ⁺¹/x³ [FL + γ² F2 ((n + 1) ξ/x − 2 (n + 2)) / ((n + 2)(n + 3))].

    Over all x they are free of target-mass terms. At high Q² they become xⁿ⁻² F2 and xⁿ⁻² FL.
    """
    n = power + 2

    def term(name: str, factor: Callable[[np.ndarray], np.ndarray]) -> Term:
        def weight(x: np.ndarray, q2: float) -> np.ndarray:
            r = np.sqrt(1 + gamma2(x, np.asarray(q2)))
            return (2 / (1 + r)) ** (n + 1) * factor(r)

        return Term(name, power, weight=weight)

    below = (n + 2) * (n + 3)
    total = term("F2", lambda r: (3 + 3 * (n + 1) * r + n * (n + 2) * r**2) / below)
    mixed = term("F2", lambda r: (r**2 - 1) * (2 * (n + 1) / (1 + r) - 2 * (n + 2)) / below)
    meaning = "the Nachtmann moment of order n = power + 2, with the proton's mass"
    return {
        name: Rule(f"{NACHTMANN} {name}", power, terms, meaning)
        for name, terms in (("F2", (total,)), ("FL", (term("FL", np.ones_like), mixed)))
    }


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
    return {"xF3": 2 / z_over_photon(centre["Q2"])}


def _f1(centre: Columns) -> Coefficients:
    """F1 = ((1 + γ²) F2 − FL) / 2x."""
    return {name: factor / (2 * centre["x"]) for name, factor in transverse(centre).items()}


def _typical_xf3(at: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """xF3 / F2 and its error, from γZ interference.

    xF3^γZ / F2 follows the valence quarks' share of F2. It rises from 0 at low x to 3/2, its value
    for u quarks alone, and is half of that at x = 0.06. Heavy flavours have no valence quarks.
    """
    x, unknown = at["x"], np.full(len(at["x"]), np.nan)
    is_flavour = np.char.find(np.asarray(at.get("target", ""), str), "flavour") >= 0
    size = 1.5 * x / (x + 0.06) / np.asarray(_interference(at)["xF3"]) * ~is_flavour
    # Fixed-target experiments often remove Z exchange with their radiative corrections.
    present = ~np.isnan(at.get("charge", unknown)) & (at["Q2"] > _FIXED_TARGET_S * x * at["y"])
    return size * present, size * np.where(present, 0.5, 1.0)


class NeutralCurrent(Process):
    """The process, which allows for a table that does not say what it was divided by."""

    def further_rows(
        self, cells: pd.DataFrame, known: Callable[[pd.DataFrame], Arrays], sources: Sequence[str]
    ) -> tuple[FurtherRows | None, Remarks]:
        return unpolarized_neutron(self, cells)

    def correct(self, model: PointModel, options: Options) -> PointModel:
        """Values of unstated form are taken as divided by Ỹ, with the step to Y₊ as an error."""
        data = model.data
        x, q2, y = (data.points[key].to_numpy() for key in ("x", "Q2", "y"))
        unstated = data.points["massless"].isna().to_numpy() if "massless" in data.points else True
        step = unstated * np.asarray(y_plus(y) / y_tilde(x, q2, y) - 1)
        if not matters(data, step):
            return model
        said = note(
            "The input does not say whether its cross sections were divided by Ỹ = Y₊ + γ²y²/2 or "
            "by Y₊. Ỹ is assumed, and the errors hold the difference. To remove that error, give "
            "--reduction massive (Ỹ) or --reduction massless (Y₊)."
        )
        return model.with_error("reduction", step).with_remarks(said)


NC = NeutralCurrent(
    name="nc",
    functions=("F2", "FL", "xF3"),
    coefficients=_coefficients,
    needs=("x", "Q2", "y"),
    default=("F2", "FL"),
    default_with_both_signs=("F2", "xF3"),
    minor=(
        minor_longitudinal("F2", "FL"),
        Minor(
            "xF3",
            "F2",
            _typical_xf3,
            "its size from γZ interference ± 50 %, or 0 ± that size on a fixed target or without a "
            "charge",
        ),
    ),
    sign="charge",
    needs_sign=("xF3",),
    changes_sign=("xF3",),
    derived=(
        R,
        Derived("xF3gZ", ("xF3",), _interference),
        Derived("F1", ("F2", "FL"), _f1, on_request=True),
    ),
    rules=(
        Rule(
            "gottfried",
            -1.0,
            (Term("F2", -1.0, 1.0, "p"), Term("F2", -1.0, -1.0, "n")),
            "∫ (F2ᵖ − F2ⁿ) dx/x, which over all x is 1/3 if the light sea is symmetric",
        ),
    ),
    has_isospin=True,
    bounds=longitudinal_bounds("F2", "FL"),
    conventions={"massless": 0.0},
    axes={
        ("F2", "FL"): (r"$\sigma_r$", "$y^2/Y_+$"),
        ("F2", "FL", "fixed target"): (r"$F_2 - (y^2/\tilde{Y})\,F_L$", r"$y^2/\tilde{Y}$"),
        ("F2", "xF3"): (r"$\sigma_r$", r"$\mp Y_-/Y_+$ for $\ell^\pm$"),
    },
    planning=Planning(rate=lambda points: 1.0),
)
