"""Photon exchange between a longitudinally polarized lepton and a polarized target at rest."""

from bayes_sf.physics.kinematics import ALPHA, MASS, POLARIZED_UNIT, Columns
from bayes_sf.processes.definitions import Coefficients
from bayes_sf.processes.process import Process
from bayes_sf.processes.spin_rules import SPIN_RULES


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
