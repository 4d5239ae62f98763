"""What preparation ends in: a Problem with labels."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sf.core.problem import Problem, keep_cells
from bayes_sf.data.columns import Arrays, require
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.preparation.cells.rows import RowMap
from bayes_sf.processes.asymmetry.assumptions import OFFER
from bayes_sf.processes.asymmetry.formulas import ASYMMETRY
from bayes_sf.processes.process import Process
from bayes_sf.processes.quantities import Quantities, quantities_at
from bayes_sf.processes.terms import STEP, Variation
from bayes_sf.remarks import Remarks


@dataclass(frozen=True, eq=False)
class Setup:
    """A `Problem`, with the names of its functions, cells, points and sources."""

    problem: Problem
    unknowns: Unknowns
    centres: pd.DataFrame
    """A row for each cell: x, Q2 (NaN if the functions do not depend on it), what else tells
    cells apart (W2, charge, target), and n."""
    points: pd.DataFrame
    """A row for each of the problem's: its file, line and kinematics."""
    source_names: tuple[str, ...]
    """Those of ``problem.sources``, then those of ``problem.relative_sources``."""
    unfitted: tuple[Variation, ...]
    """The assumptions whose uncertainty is propagated and never fitted, on the problem's rows."""
    data: Measurements
    rows: RowMap
    centred: bool
    remarks: Remarks

    @property
    def process(self) -> Process:
        return self.unknowns.process

    @property
    def functions(self) -> tuple[str, ...]:
        return self.unknowns.functions

    def at_centres(self) -> Arrays:
        """The centres' kinematics and target, with the assumptions that quantities depend on."""
        at = {str(key): column.to_numpy() for key, column in self.centres.items() if key != "n"}
        if "target" not in at and self.data.target is not None:
            at["target"] = np.full(len(self.centres), self.data.target)
        assumed = self.unknowns.in_quantities
        return at | {name: np.asarray(known.values(at)) for name, known in assumed.items()}

    @cached_property
    def quantities(self) -> Quantities:
        return quantities_at(self.process, self.functions, self.at_centres())

    def direct_effects(self, values: np.ndarray) -> np.ndarray:
        """(B, Q, P) what each `unfitted` assumption adds to the quantities at fixed functions."""
        at = self.at_centres()
        effects = np.zeros((*self.quantities.constant.shape, len(self.unfitted)))
        for p, (name, _, _) in enumerate(self.unfitted):
            known = self.unknowns.in_quantities.get(name)
            if known is not None and known.sources:
                up, down = (
                    quantities_at(self.process, self.functions, at | {name: at[name] + step})
                    for step in np.multiply.outer([STEP, -STEP], known.sources[0](at))
                )
                effects[..., p] = (up.of(values) - down.of(values)) / (2 * STEP)
        return effects

    def exposure(self) -> np.ndarray | None:
        """(N,) counts per unit of value for each row, if the data have them."""
        if "exposure" not in self.data.points:
            return None
        if self.rows.averages:
            raise InputError("Averaged points are not counts. Drop --kernel.")
        return 1 / self.rows.values(1 / require(self.data, "exposure", "counting"))

    def held_exact(self) -> list[str]:
        """The warning for whoever takes the problem alone, which lacks the propagated sources."""
        names = " and ".join(each.name for each in self.unfitted)
        words = f"This takes {names} as exact. fit and sample add that uncertainty."
        return [words] if names else []

    def with_remarks(self, remarks: Remarks) -> "Setup":
        return dataclasses.replace(self, remarks=self.remarks + remarks)


def restrict(setup: Setup, keep: np.ndarray) -> Setup:
    """Only the cells (B,) to keep, which are those that can be solved."""
    if not keep.any():
        raise InputError(cannot_separate(setup.functions))
    problem, rows = keep_cells(setup.problem, keep)
    return dataclasses.replace(
        setup,
        problem=problem,
        centres=setup.centres[keep].reset_index(drop=True),
        points=setup.points.iloc[rows].reset_index(drop=True),
        unfitted=tuple(Variation(v.name, v.design[rows], v.offset[rows]) for v in setup.unfitted),
        rows=setup.rows.keep(rows),
    )


def cannot_separate(functions: tuple[str, ...]) -> str:
    if functions == ASYMMETRY.functions:
        return (
            "No cell separates g1 from g2. That takes two asymmetries or beam energies in one "
            f"cell: group points with --cells auto, or give {OFFER}."
        )
    return (
        f"No cell separates {', '.join(functions)}. That takes as many distinct y, charges or "
        "spin directions in one cell as there are functions: extract fewer, or group points with "
        "--cells auto. `bayes-sf inspect` shows what the data allow."
    )
