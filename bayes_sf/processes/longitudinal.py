"""What the processes with F2 and FL share."""

from bayes_sf.physics.kinematics import Columns, gamma2
from bayes_sf.processes.definitions import Coefficients, Derived
from bayes_sf.processes.process import Bounds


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
