"""The process ``asymmetry``, with its steps and its further results."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_sf.core.checks import is_concrete
from bayes_sf.curves.assumed import Assumption
from bayes_sf.curves.built_in import longitudinal
from bayes_sf.curves.curve import Curve
from bayes_sf.data.columns import Arrays
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError
from bayes_sf.options import Options
from bayes_sf.physics.kinematics import Column, Columns, backward_y, y_plus, y_tilde
from bayes_sf.processes.asymmetry import assumptions, formulas
from bayes_sf.processes.asymmetry.evolution import to_common_q2
from bayes_sf.processes.asymmetry.formulas import FUNCTIONS, KIND, KIND_NAMES, VIRTUAL_1
from bayes_sf.processes.asymmetry.neutron import OMEGA, find_neutron
from bayes_sf.processes.asymmetry.wandzura_wilczek import TwistTwo, fit_twist_two
from bayes_sf.processes.definitions import FurtherRows, Planning, SolvedCells
from bayes_sf.processes.process import Prepared, Process
from bayes_sf.processes.spin_rules import SPIN_RULES
from bayes_sf.remarks import SILENCE, Remarks
from bayes_sf.sources import Source
from bayes_sf.uncertain.base import Function


class Asymmetry(Process):
    def check_kinematics(self, columns: Columns) -> None:
        if (kind := columns.get(KIND)) is None:
            return
        if is_concrete(kind) and not np.isin(kind, range(4)).all():
            raise InputError(
                f"{KIND} is 0 for A∥, 1 for A⊥, 2 for A1 and 3 for A2. Give one of these."
            )
        of_lepton = not is_concrete(kind) or (kind < VIRTUAL_1).any()
        if of_lepton and (missing := {"y", "R"} - columns.keys()):
            raise InputError(f"A∥ and A⊥ need {min(missing)}. Give it as a keyword.")

    def check(self, data: Measurements, assumed: Collection[str], separating: bool) -> Remarks:
        assumptions.check_points(data, assumed)
        remarks = assumptions.check_separable(data) if separating else SILENCE
        return remarks + assumptions.of_columns(assumed)

    def assume(
        self,
        data: Measurements,
        stated: Mapping[str, Assumption],
        resolve: Callable[[Assumption], Curve],
    ) -> dict[str, Curve]:
        needs, assumed = {each.name: each.needs for each in self.derived}, {}
        for name, assumption in stated.items():
            is_zero = isinstance(assumption.source, float) and not assumption.source
            if is_zero and assumption.uncertainty is None and "F2" in needs.get(name, ()):
                # g = 0 is g/F1 = 0, whatever F1 is.
                name = self.settling[name]
            formulas.need_known(f"{name}={assumption.words}", needs.get(name, ()), stated)
            if not assumptions.is_twist_two(assumption):
                assumed[name] = resolve(assumption)
        if len(assumed) < len(stated):
            assumed["A2"] = fit_twist_two(data, assumed["R"], assumed["F2"])
        return assumed

    def correct(self, prepared: Prepared, options: Options) -> Prepared:
        """Name WW's sources after g2, and add ω where a neutron can follow."""
        data, unknowns, terms = prepared
        sources = list(terms.sources)
        if isinstance(unknowns.assumed.get("A2"), TwistTwo):
            sources = [_of_g2(each) if "A2" in each.assumed else each for each in sources]
        targets = set(data.points.get("target", ()))
        if {"p", "d"} <= targets and "n" not in targets and "F2" in unknowns.assumed:
            sources.append(Source(OMEGA, "assumption", np.zeros(len(data)), fitted=False))
        return prepared._replace(terms=terms._replace(sources=tuple(sources)))

    def check_cells(self, points: pd.DataFrame, cell: np.ndarray, fixed: Sequence[str]) -> Remarks:
        assumptions.check_cells(points, cell, fixed)
        return SILENCE

    def cannot_separate(self, functions: Sequence[str]) -> str:
        if len(functions) < len(self.functions):
            return super().cannot_separate(functions)
        return (
            "No cell separates g1 from g2. That takes two asymmetries or beam energies in one "
            f"cell: group points with --cells auto or, for A∥ or A1, give {assumptions.OFFER}."
        )

    def coupling(self, assumed: Mapping[str, Curve], cells: SolvedCells) -> Function | None:
        a2 = assumed.get("A2")
        return a2.coupling(cells) if isinstance(a2, TwistTwo) else None

    def further_rows(
        self, cells: pd.DataFrame, known: Callable[[pd.DataFrame], Arrays], sources: Sequence[str]
    ) -> tuple[FurtherRows | None, Remarks]:
        return find_neutron(cells, known, sources)


def _of_g2(source: Source) -> Source:
    return dataclasses.replace(source, name=source.name.replace("A2", "g2"), group="g2")


def _unpolarized_rate(points: Columns) -> Column:
    formulas.need_known("The noise 'rate'", ["F2"], points)
    x, q2, y, f2 = (points[key] for key in ("x", "Q2", "y", "F2"))
    return (y_tilde(x, q2, y) * f2 - y**2 * longitudinal(f2, points["R"], points)) / y_plus(y)


ASYMMETRY = Asymmetry(
    name="asymmetry",
    functions=FUNCTIONS,
    coefficients=formulas.coefficients,
    needs=("x", "Q2", KIND),
    default=FUNCTIONS,
    nearly_scales=True,
    changes_sign=FUNCTIONS,
    derived=formulas.DERIVED,
    rules=SPIN_RULES,
    limits=formulas.limits,
    known=("R", "F2"),
    how_to_assume="--assume F2=NMC95 --assume R=R1998",
    abscissa=formulas.abscissa,
    axes={FUNCTIONS: ("$A/c_1$", "$c_2/c_1$, in $A = (c_1 g_1 + c_2 g_2)/F_1$")},
    evolution=to_common_q2,
    planning=Planning(
        observables=lambda points: {"obs": np.array(KIND_NAMES)[np.asarray(points[KIND], int)]},
        highest_y=backward_y,
        spread=lambda mean: 1 - mean**2,
        rate=_unpolarized_rate,
    ),
)
