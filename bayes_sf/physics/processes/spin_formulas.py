"""The formulas of spin asymmetries on a target at rest. Each is linear in g1/F1 and g2/F1.

A∥ and A⊥ are measured with the target's spin along and across the beam, and A1 and A2 are the
virtual photon's asymmetries. The column `KIND` says which one a point is. `asymmetry` makes a
process of these formulas.
"""

from collections.abc import Collection

import numpy as np

from bayes_sf.data.names import QUANTITIES, QUANTITY
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import Column, Columns, gamma2, namespace
from bayes_sf.physics.process import Coefficients, Derived

KIND = "asymmetry_kind"
PARALLEL, PERPENDICULAR, VIRTUAL_1, VIRTUAL_2 = range(4)
TRANSVERSE = (PERPENDICULAR, VIRTUAL_2)
TIMES_F1 = [QUANTITIES.index(name) for name in ("g1", "g2")]
"""The published quantities that hold F1 as a factor."""
KIND_NAMES = ("Apa", "Ape", "A1", "A2")
"""How files name the four values of the column `KIND`."""

USUAL = {"R": "R=R1998", "F2": "F2=NMC95"}
"""The assumptions that messages suggest."""

FUNCTIONS = ("g1_F1", "g2_F1")


def need_known(what: str, names: Collection[str], assumed: Collection[str]) -> None:
    """Refuse if ``what`` needs R or F2, as ``names`` says, and that is not assumed."""
    if missing := [name for name in USUAL if name in names and name not in assumed]:
        flags = " ".join(f"--assume {USUAL[name]}" for name in missing)
        raise InputError(f"{what} needs {' and '.join(missing)}. Give, for example, {flags}.")


def f1(at: Columns) -> Column:
    """F1 = (1 + γ²) F2 / (2x (1 + R))."""
    return (1 + gamma2(at["x"], at["Q2"])) * at["F2"] / (2 * at["x"] * (1 + at["R"]))


def _a1(at: Columns) -> Coefficients:
    """A1 = (g1 − γ² g2) / F1."""
    return {"g1_F1": 1.0, "g2_F1": -gamma2(at["x"], at["Q2"])}


def _a2(at: Columns) -> Coefficients:
    """A2 = γ (g1 + g2) / F1."""
    gamma = gamma2(at["x"], at["Q2"]) ** 0.5
    return {"g1_F1": gamma, "g2_F1": gamma}


def _of_asymmetries(points: Columns) -> tuple[Column, Column]:
    """The factors of A1 and of A2 in each point's asymmetry, for a massless lepton.

    A∥ = D (A1 + η A2) and A⊥ = d (A2 − ξ A1). Rows of A1 and A2 need neither y nor R.
    """
    xp = namespace(*points.values())
    kind, mass_term = points[KIND], gamma2(points["x"], points["Q2"])
    of_lepton = kind < VIRTUAL_1
    # The other rows get a y that is always possible, so that no NaN reaches a gradient.
    y = xp.where(of_lepton, points.get("y", np.nan), 1 / (2 + mass_term))
    r = xp.where(of_lepton, points.get("R", np.nan), 0.0)

    recoil = mass_term * y**2 / 4
    epsilon = (1 - y - recoil) / (1 - y + y**2 / 2 + recoil)
    transfer = 1 - (1 - y) * epsilon
    along = transfer / (1 + epsilon * r)  # D
    across = along * xp.sqrt(2 * epsilon / (1 + epsilon))  # d
    eta = epsilon * xp.sqrt(mass_term) * y / transfer
    xi = eta * (1 + epsilon) / (2 * epsilon)

    parallel, perpendicular = kind == PARALLEL, kind == PERPENDICULAR
    return (
        parallel * along - perpendicular * across * xi + (kind == VIRTUAL_1),
        parallel * along * eta + perpendicular * across + (kind == VIRTUAL_2),
    )


def virtual_photon_factors(points: Columns) -> tuple[Column, Column]:
    """Return the factors of A1 and A2 in each point, be it an asymmetry or a published quantity.

    g1/F1 = (A1 + γ A2) / (1 + γ²), and g2/F1 = (A2 / γ − A1) / (1 + γ²).
    """
    of_a1, of_a2 = _of_asymmetries(points)
    if QUANTITY not in points:
        return of_a1, of_a2
    code, gamma = points[QUANTITY], gamma2(points["x"], points["Q2"]) ** 0.5
    size = (code > 0) / (1 + gamma**2)
    if (times_f1 := np.isin(code, TIMES_F1)).any():
        size = size * (1 + times_f1 * (f1(points) - 1))
    is_g2 = code == QUANTITIES.index("g2")
    first, second = np.where(is_g2, -1, 1), np.where(is_g2, 1 / gamma, gamma)
    return (code == 0) * of_a1 + size * first, (code == 0) * of_a2 + size * second


def coefficients(points: Columns) -> Coefficients:
    """Compute the coefficients of g1/F1 and g2/F1 in each point's asymmetry."""
    of_a1, of_a2 = virtual_photon_factors(points)
    a1, a2 = _a1(points), _a2(points)
    return {name: of_a1 * a1[name] + of_a2 * a2[name] for name in a1}


def abscissa(points: Columns, name: str) -> np.ndarray:
    """Return the variable of the weight functions, y or Q². A1 and A2 count as y = 1.

    It is negated for A⊥ and A2, where they stand beside A∥ or A1.
    """
    kind = np.asarray(points[KIND])
    variable = np.asarray(points.get(name, np.nan))
    if name == "y":
        variable = np.where(kind < VIRTUAL_1, variable, 1.0)
    transverse = np.isin(kind, TRANSVERSE)
    return np.where(transverse & ~transverse.all(), -variable, variable)


def limits(centre: Columns) -> dict[str, Column | float]:
    """|A1| ≤ 1 and |A2| ≤ √R."""
    need_known("The limit |A2| ≤ √R", ["R"], centre)
    if not np.all(centre["R"] > 0):
        raise InputError("The limit |A2| ≤ √R needs R > 0. Assume such an R.")
    return {"A1": 1.0, "A2": centre["R"] ** 0.5}


DERIVED = (
    Derived("A1", FUNCTIONS, _a1, settles="g1_F1"),
    Derived("A2", FUNCTIONS, _a2, settles="g2_F1"),
    Derived("g1", ("g1_F1", "F2", "R"), lambda at: {"g1_F1": f1(at)}, settles="g1_F1"),
    Derived("g2", ("g2_F1", "F2", "R"), lambda at: {"g2_F1": f1(at)}, settles="g2_F1"),
)
