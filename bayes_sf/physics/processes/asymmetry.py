"""Spin asymmetries on a target at rest, the process ``asymmetry``.

The unknowns are g1/F1 and g2/F1. This file checks that the data and the assumptions suffice, and
puts the process together from `spin_formulas` (the coefficients), `wandzura_wilczek` (g2 where only
one asymmetry is measured) and `neutron`.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import Arrays, Measurements, place, require, take
from bayes_sf.data.names import QUANTITY
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import Options
from bayes_sf.physics.curves.assumed import Assumption
from bayes_sf.physics.curves.built_in import longitudinal
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.kinematics import Column, Columns, backward_y, y_plus, y_tilde
from bayes_sf.physics.process import FurtherRows, Planning, PointModel, Process, SolvedCells
from bayes_sf.physics.processes import spin_formulas
from bayes_sf.physics.processes.neutron import OMEGA, find_neutron, to_common_q2
from bayes_sf.physics.processes.polarized import SPIN_RULES
from bayes_sf.physics.processes.spin_formulas import (
    FUNCTIONS,
    KIND,
    KIND_NAMES,
    TRANSVERSE,
    USUAL,
    VIRTUAL_1,
    need_known,
)
from bayes_sf.physics.processes.wandzura_wilczek import TwistTwo, fit_twist_two
from bayes_sf.uncertain import Function, Source

OFFER = "--assume g2=WW (with F2=NMC95 and R=R1998), --assume g2=0 or --assume A2=0"
_OFFER_FOR_TRANSVERSE = "--assume g1_F1=TABLE, with a measured g1/F1"
# Beam energies closer than this fraction are one, rounded.
_SAME_BEAM = 0.1


def is_twist_two(assumption: Assumption) -> bool:
    """Tell whether an assumption is ``g2=WW``, and refuse any other use of that word."""
    if not (isinstance(assumption.source, str) and assumption.source.upper() == "WW"):
        return False
    if assumption.name != "g2" or assumption.uncertainty is not None:
        raise InputError("WW gives g2, with an uncertainty from the data. Write --assume g2=WW.")
    return True


def _check_one_kind(points: pd.DataFrame) -> Remarks:
    """Refuse to separate g1 from g2 with one kind of asymmetry, unless beam energies differ."""
    kind = int(points[KIND].iloc[0])
    cure = _OFFER_FOR_TRANSVERSE if kind in TRANSVERSE else OFFER
    if kind < VIRTUAL_1:
        energy = points["Q2"] / (points["x"] * points["y"])
        if energy.max() > (1 + _SAME_BEAM) * energy.min():
            return note(f"Only the beam energies separate g1 from g2. Otherwise give {cure}.")
    held = f"{KIND_NAMES[kind]} or its like" if QUANTITY in points else KIND_NAMES[kind]
    raise InputError(
        f"The data hold only {held}, which cannot separate g1 from g2. Add the other "
        f"asymmetry's file, or give {cure}."
    )


class Asymmetry(Process):
    """The process, with its checks, g2 = WW, and the rows of the neutron."""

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

    def stand_ins(
        self, points: pd.DataFrame, quantities: np.ndarray
    ) -> Mapping[str, Column | float]:
        """A published g1 is blind to g2 much as A1 is, and g2 to g1 much as A2 is."""
        return {KIND: np.where(quantities == "g2", *map(KIND_NAMES.index, ("A2", "A1")))}

    def check(self, data: Measurements, assumed: Collection[str], separating: bool) -> Remarks:
        """A∥ and A⊥ need the beam energy and R. A1 and A2 need neither."""
        kind = data.points.get(KIND, pd.Series([np.nan]))
        if kind.isna().any():
            raise InputError(
                f"{place(data.points, int(np.argmax(kind.isna())))} does not say which asymmetry "
                f"it is. Add a column obs with one of {', '.join(KIND_NAMES)}, or give --set "
                "obs=NAME."
            )
        require(data, "Q2", "an asymmetry")
        if np.isin(data.points.get(QUANTITY, 0), spin_formulas.TIMES_F1).any():
            need_known("Beside other spin data, a published g1 or g2", ["R", "F2"], assumed)
        if len(of_lepton := take(data, np.flatnonzero(kind < VIRTUAL_1))):
            x, q2, y = (require(of_lepton, key, "A∥ or A⊥") for key in ("x", "Q2", "y"))
            if (beyond := y >= backward_y(x, q2)).any():
                raise InputError(
                    f"{place(of_lepton.points, int(np.argmax(beyond)))}: no scattering angle gives "
                    "these kinematics. Check x, Q2 and the beam energy."
                )
            need_known("A∥ or A⊥", ["R"], assumed)
        remarks = _check_one_kind(data.points) if separating and kind.nunique() == 1 else SILENCE
        if "F2" in assumed:
            need_known("To give g1 and g2, an assumed F2", ["R"], assumed)
            return remarks
        flags = " ".join(f"--assume {USUAL[name]}" for name in USUAL if name not in assumed)
        return remarks + note(f"For g1 and g2 themselves, add {flags}.")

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
            need_known(f"{name}={assumption.words}", needs.get(name, ()), stated)
            if not is_twist_two(assumption):
                assumed[name] = resolve(assumption)
        if len(assumed) < len(stated):
            assumed["A2"] = fit_twist_two(data, assumed["R"], assumed["F2"])
        return assumed

    def correct(self, model: PointModel, options: Options) -> PointModel:
        """Name the sources of g2 = WW after g2, and add that of ω where a neutron can follow."""
        sources = list(model.uncertainties)
        for i, each in enumerate(sources):
            if "A2" in each.assumed and isinstance(model.assumed["A2"], TwistTwo):
                name = each.name.replace("A2", "g2")
                sources[i] = dataclasses.replace(each, name=name, group="g2")
        targets = set(model.data.points.get("target", ()))
        if {"p", "d"} <= targets and "n" not in targets and "F2" in model.assumed:
            sources.append(Source(OMEGA, "assumption", np.zeros(len(model.data)), fitted=False))
        return dataclasses.replace(model, uncertainties=tuple(sources))

    def check_cells(
        self, model: PointModel, points: pd.DataFrame, cell: np.ndarray, uncentred: Problem | None
    ) -> Remarks:
        """Refuse cells whose asymmetries mostly measure the very function that is assumed."""
        if len(model.functions) > 1:
            return SILENCE
        blind, sizes = points[KIND].isin(TRANSVERSE).to_numpy(), np.bincount(cell)
        held, assumed, wanted, other = "the transverse A⊥ or A2", "g2", "g1", "A∥ or A1"
        if model.functions == ("g2_F1",):
            held, assumed, wanted, other = "the longitudinal A∥ or A1", "g1", "g2", "A⊥ or A2"
            blind = ~blind
        if not (empty := (sizes > 0) & (np.bincount(cell, blind) == sizes)).any():
            return SILENCE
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

    def coupling(self, assumed: Mapping[str, Curve], cells: SolvedCells) -> Function | None:
        a2 = assumed.get("A2")
        return a2.coupling(cells) if isinstance(a2, TwistTwo) else None

    def further_rows(
        self, cells: pd.DataFrame, known: Callable[[pd.DataFrame], Arrays], sources: Sequence[str]
    ) -> tuple[FurtherRows | None, Remarks]:
        return find_neutron(cells, known, sources)


def _unpolarized_rate(points: Columns) -> Column:
    """Compute the unpolarized reduced cross section, which sets the number of events."""
    need_known("The noise 'rate'", ["F2"], points)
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
    how_to_separate="No cell separates g1 from g2. That takes two asymmetries or beam energies in "
    f"one cell: group points with --cells auto or, for A∥ or A1, give {OFFER}.",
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
