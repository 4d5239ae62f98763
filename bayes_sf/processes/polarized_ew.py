"""Electroweak scattering on a longitudinally polarized target: g1 to g5."""

from bayes_sf.physics.kinematics import Columns, gamma2
from bayes_sf.processes.definitions import Coefficients, Minor
from bayes_sf.processes.process import Process
from bayes_sf.processes.spin_rules import SPIN_RULES


def _coefficients(points: Columns) -> Coefficients:
    """d²Δσ/dxdy over 4πα² η / (x y Q²), in the Particle Data Group's convention.

    Δσ is σ(target helicity −1) − σ(+1). For M = 0 and lepton helicity λ the value is
    −Y₊ g4 − λ Y₋ 2x g1 + y² (g4 − 2x g5).
    """
    x, y, helicity = points["x"], points["y"], points["helicity"]
    mass_term = gamma2(x, points["Q2"]) / 4
    recoil = 1 - y - mass_term * y**2
    boost = 1 + 2 * mass_term * y
    return {
        "g1": -2 * helicity * x * y * (2 - y - 2 * mass_term * y**2),
        "g2": 8 * helicity * x * y**2 * mass_term,
        "g3": 4 * mass_term * y * recoil,
        "g4": -2 * boost * recoil,
        "g5": -2 * boost * x * y**2,
    }


POLARIZED_EW = Process(
    name="polarized-ew",
    functions=("g1", "g2", "g3", "g4", "g5"),
    coefficients=_coefficients,
    needs=("x", "Q2", "y", "helicity"),
    default=("g1", "g4", "g5"),
    minor=tuple(
        Minor(name, leading, lambda at: (0 * at["x"], 1 + 0 * at["x"]), f"0 ± {leading}")
        for name, leading in (("g2", "g1"), ("g3", "g4"))
    ),
    sign="helicity",
    changes_sign=("g1", "g2", "g3", "g4", "g5"),
    rules=SPIN_RULES,
)
