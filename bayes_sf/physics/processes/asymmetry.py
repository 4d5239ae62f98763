"""The process ``asymmetry``, with its steps and its further results.

Spin asymmetries, with g2 = WW, the neutron and the sum rules.

What the process ``asymmetry`` must be told: R, F2, and g2 where one asymmetry is measured.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import Arrays, Measurements, place, require, take
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import Options
from bayes_sf.physics.curves.assumed import Assumption
from bayes_sf.physics.curves.built_in import longitudinal
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.kinematics import Column, Columns, backward_y, y_plus, y_tilde
from bayes_sf.physics.process import FurtherRows, Planning, Prepared, Process, SolvedCells
from bayes_sf.physics.processes import spin_formulas
from bayes_sf.physics.processes.neutron import OMEGA, find_neutron, to_common_q2
from bayes_sf.physics.processes.polarized import SPIN_RULES
from bayes_sf.physics.processes.spin_formulas import (
    FUNCTIONS,
    KIND,
    KIND_NAMES,
    PERPENDICULAR,
    USUAL,
    VIRTUAL_1,
    VIRTUAL_2,
    need_known,
)
from bayes_sf.physics.processes.wandzura_wilczek import TwistTwo, fit_twist_two
from bayes_sf.uncertain import Function, Source

OFFER = "--assume g2=WW (with F2=NMC95 and R=R1998), --assume g2=0 or --assume A2=0"
_OFFER_FOR_TRANSVERSE = "--assume g1_F1=TABLE, with a measured g1/F1"
# Beam energies closer than this fraction are one, rounded.
_SAME_BEAM = 0.1


def is_twist_two(assumption: Assumption) -> bool:
    if not (isinstance(assumption.source, str) and assumption.source.upper() == "WW"):
        return False
    if assumption.name != "g2" or assumption.uncertainty is not None:
        raise InputError("WW gives g2, with an uncertainty from the data. Write --assume g2=WW.")
    return True


def check_points(data: Measurements, assumed: Collection[str]) -> None:
    """A∥ and A⊥ need the beam energy and R. A1 and A2 need neither."""
    if KIND not in data.points or data.points[KIND].isna().any():
        row = int(np.argmax(data.points[KIND].isna())) if KIND in data.points else 0
        raise InputError(
            f"{place(data.points, row)} does not say which asymmetry it is. Add a column obs with "
            f"one of {', '.join(KIND_NAMES)}, or give --set obs=NAME."
        )
    require(data, "Q2", "an asymmetry")
    of_lepton = take(data, np.flatnonzero(data.points[KIND] < VIRTUAL_1))
    if not len(of_lepton):
        return
    x, q2, y = (require(of_lepton, key, "A∥ or A⊥") for key in ("x", "Q2", "y"))
    if (beyond := y >= backward_y(x, q2)).any():
        raise InputError(
            f"{place(of_lepton.points, int(np.argmax(beyond)))}: no scattering angle gives these "
            "kinematics. Check x, Q2 and the beam energy."
        )
    need_known("A∥ or A⊥", ["R"], assumed)


def check_separable(data: Measurements) -> Remarks:
    """For both functions. One asymmetry tells them apart only through the beam energy."""
    points = data.points
    if points[KIND].nunique() > 1:
        return SILENCE
    kind = int(points[KIND].iloc[0])
    cure = _OFFER_FOR_TRANSVERSE if kind in (PERPENDICULAR, VIRTUAL_2) else OFFER
    if kind < VIRTUAL_1:
        energy = points["Q2"] / (points["x"] * points["y"])
        if energy.max() > (1 + _SAME_BEAM) * energy.min():
            return note(f"Only the beam energies separate g1 from g2. Otherwise give {cure}.")
    raise InputError(
        f"The data hold only {KIND_NAMES[kind]}, which cannot separate g1 from g2. Add the other "
        f"asymmetry's file, or give {cure}."
    )


def check_cells(points: pd.DataFrame, cell: np.ndarray, fixed: Sequence[str]) -> None:
    """Refuse cells whose asymmetries mostly measure the very function that is assumed."""
    transverse = points[KIND].isin((PERPENDICULAR, VIRTUAL_2)).to_numpy()
    for name, blind, words in (
        ("g2_F1", transverse, ("the transverse A⊥ or A2", "g2", "g1", "A∥ or A1")),
        ("g1_F1", ~transverse, ("the longitudinal A∥ or A1", "g1", "g2", "A⊥ or A2")),
    ):
        sizes = np.bincount(cell)
        empty = (sizes > 0) & (np.bincount(cell, blind) == sizes)
        if name not in fixed or not empty.any():
            continue
        held, assumed, wanted, other = words
        cure = f"Add {other}, or assume a measured {wanted}/F1 (--assume {wanted}_F1=TABLE)"
        if not blind.all():
            kinds = np.unique(points[KIND][blind]).astype(int)
            cuts = " ".join(f"--select 'obs!={KIND_NAMES[kind]}'" for kind in kinds)
            cure = f"Group them with the {other} (--cells auto), or leave them out with {cuts}"
        raise InputError(
            f"{empty.sum()} of {np.count_nonzero(sizes)} cells hold only {held}, the first at x = "
            f"{points['x'].iloc[np.argmax(empty[cell])]:.4g}. That measures the assumed {assumed}, "
            f"and not {wanted}. {cure}."
        )


def of_columns(assumed: Collection[str]) -> Remarks:
    if "F2" in assumed:
        need_known("To give g1 and g2, an assumed F2", ["R"], assumed)
        return SILENCE
    flags = " ".join(f"--assume {USUAL[name]}" for name in USUAL if name not in assumed)
    return note(f"For g1 and g2 themselves, add {flags}.")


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
        check_points(data, assumed)
        remarks = check_separable(data) if separating else SILENCE
        return remarks + of_columns(assumed)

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
            spin_formulas.need_known(f"{name}={assumption.words}", needs.get(name, ()), stated)
            if not is_twist_two(assumption):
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
        check_cells(points, cell, fixed)
        return SILENCE

    def cannot_separate(self, functions: Sequence[str]) -> str:
        if len(functions) < len(self.functions):
            return super().cannot_separate(functions)
        return (
            "No cell separates g1 from g2. That takes two asymmetries or beam energies in one "
            f"cell: group points with --cells auto or, for A∥ or A1, give {OFFER}."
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
    spin_formulas.need_known("The noise 'rate'", ["F2"], points)
    x, q2, y, f2 = (points[key] for key in ("x", "Q2", "y", "F2"))
    return (y_tilde(x, q2, y) * f2 - y**2 * longitudinal(f2, points["R"], points)) / y_plus(y)


ASYMMETRY = Asymmetry(
    name="asymmetry",
    functions=FUNCTIONS,
    coefficients=spin_formulas.coefficients,
    needs=("x", "Q2", KIND),
    default=FUNCTIONS,
    nearly_scales=True,
    changes_sign=FUNCTIONS,
    derived=spin_formulas.DERIVED,
    rules=SPIN_RULES,
    limits=spin_formulas.limits,
    known=("R", "F2"),
    how_to_assume="--assume F2=NMC95 --assume R=R1998",
    abscissa=spin_formulas.abscissa,
    axes={FUNCTIONS: ("$A/c_1$", "$c_2/c_1$, in $A = (c_1 g_1 + c_2 g_2)/F_1$")},
    evolution=to_common_q2,
    planning=Planning(
        observables=lambda points: {"obs": np.array(KIND_NAMES)[np.asarray(points[KIND], int)]},
        highest_y=backward_y,
        spread=lambda mean: 1 - mean**2,
        rate=_unpolarized_rate,
    ),
)
