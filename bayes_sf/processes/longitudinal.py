"""What the processes with F2 and FL share."""

import numpy as np

from bayes_sf.data.columns import Arrays
from bayes_sf.physics.kinematics import Columns, gamma2
from bayes_sf.physics.world_fits import r1990
from bayes_sf.processes.definitions import Coefficients, Derived, Minor
from bayes_sf.processes.process import Bounds

_LEAST_SPREAD = 0.2
"""Of R / (1 + R). R1990 falls to 0.1 at HERA's low x, where R is measured to be about 0.25."""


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
