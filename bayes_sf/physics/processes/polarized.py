"""Differences of cross sections between two spin directions, and the spin sum rules.

``polarized`` is photon exchange between a longitudinally polarized lepton and a polarized target at
rest, and gives g1 and g2. ``polarized-ew`` is electroweak scattering on a longitudinally polarized
target, and gives g1 to g5. Measured asymmetries have their own process, in `asymmetry`.
"""

from bayes_sf.physics.kinematics import ALPHA, MASS, POLARIZED_UNIT, Columns, gamma2
from bayes_sf.physics.process import Coefficients, Minor, Process, Rule, Term

SPIN_RULES = (
    Rule(
        "bjorken",
        0,
        (Term("g1", 0, 1, "p"), Term("g1", 0, -1, "n")),
        "∫ (g1ᵖ − g1ⁿ) dx. Over all x it would be (g_A/6)(1 − a − 3.583 a² − 20.215 a³), with "
        "a = αs/π and g_A = 1.275",
    ),
    Rule("burkhardt-cottingham", 0, (Term("g2", 0),), "∫ g2 dx. Over all x it would be 0", "g2"),
    Rule(
        "d2",
        2,
        (Term("g1", 2, 2), Term("g2", 2, 3)),
        "∫ x² (2 g1 + 3 g2) dx. Over all x it would be 0 if g2 were WW's",
        "g2",
    ),
)


def _coefficients(points: Columns) -> Coefficients:
    """Spin differences per dΩ dE′, in GeV⁻³, with k = 4α² E′ / (M Q² E ν):

    Δσ∥ = k [(E + E′ cos θ) g1 − (Q²/ν) g2] and Δσ⊥ = k E′ sin θ [g1 + (2E/ν) g2].
    """
    q2, transverse = points["Q2"], points["transverse"]
    nu = q2 / (2 * MASS * points["x"])
    energy = nu / points["y"]
    scattered = energy - nu
    cos = 1 - q2 / (2 * energy * scattered)
    across = transverse * scattered * (1 - cos**2) ** 0.5
    along = 1 - transverse
    k = 4 * ALPHA**2 * scattered / (MASS * q2 * energy * nu)
    return {
        "g1": k * (along * (energy + scattered * cos) + across),
        "g2": k * (-along * q2 / nu + across * 2 * energy / nu),
    }


POLARIZED = Process(
    name="polarized",
    functions=("g1", "g2"),
    coefficients=_coefficients,
    needs=("x", "Q2", "y", "transverse"),
    default=("g1", "g2"),
    sign="transverse",
    unit=POLARIZED_UNIT,
    changes_sign=("g1", "g2"),
    rules=SPIN_RULES,
)


def _polarized_ew_coefficients(points: Columns) -> Coefficients:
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
    coefficients=_polarized_ew_coefficients,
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
