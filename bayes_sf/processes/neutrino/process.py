"""The process ``neutrino``, with its steps."""

import numpy as np

from bayes_sf.options import Options
from bayes_sf.physics.kinematics import NEUTRINO_UNIT
from bayes_sf.processes.definitions import Minor, Rule, Term
from bayes_sf.processes.longitudinal import R, longitudinal_bounds, minor_longitudinal
from bayes_sf.processes.neutrino import corrections, formulas
from bayes_sf.processes.neutrino.isoscalar import to_isoscalar
from bayes_sf.processes.neutrino.radiative import RadiativeOptions, remove_radiation
from bayes_sf.processes.process import Prepared, Process


class Neutrino(Process):
    def correct(self, prepared: Prepared, options: Options) -> Prepared:
        assert isinstance(options, RadiativeOptions)
        data, unknowns, terms = to_isoscalar(*prepared, options)
        data, terms = remove_radiation(data, terms, options)
        asked = [name for name in self.options if getattr(options, name)]
        remarks = unknowns.remarks + corrections.left_uncorrected(data, unknowns, asked)
        return Prepared(data, unknowns._replace(remarks=remarks), terms)


NEUTRINO = Neutrino(
    name="neutrino",
    functions=("F2", "FL", "xF3", "dxF3"),
    coefficients=formulas.coefficients,
    needs=("x", "Q2", "y", "charge"),
    default=("F2", "xF3"),
    minor=(
        minor_longitudinal("F2", "FL"),
        # ΔxF3 = 4x (s − c) is a sea distribution, which the charm mass can suppress entirely.
        Minor(
            "dxF3",
            "F2",
            lambda at: (0 * at["x"], 0.35 * np.maximum(1 - at["x"], 0) ** 6),
            "0 ± 0.35 (1 − x)⁶ F2",
        ),
    ),
    sign="charge",
    unit=NEUTRINO_UNIT,
    changes_sign=("xF3", "dxF3"),
    derived=(R,),
    rules=(Rule("gls", 0, (Term("xF3", -1),), "∫ F3 dx. Over all x it would be 3 (1 − αs/π − …)"),),
    bounds=longitudinal_bounds("F2", "FL"),
    options=("isoscalar", "radiative"),
    axes={
        ("F2", "xF3"): (
            r"$F_2 \pm (Y_-/Y_+)\,xF_3$",
            r"$\pm Y_-/Y_+$ for $\nu$, $\bar\nu$",
        )
    },
)
