"""From the extracted functions, at any x and Q², to every quantity and row of a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import Remarks
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.process import AnyForm, FurtherRows, Process
from bayes_sf.physics.terms import SHIFTS, Formulas
from bayes_sf.preparation.setup import Setup, columns_at
from bayes_sf.uncertain import FOR_ALL_ROWS


class Rows(NamedTuple):
    """The rows of a result: some cells, and then those that the process derives from them."""

    formulas: Formulas
    cells: pd.DataFrame
    at: Arrays
    further: FurtherRows | None
    remarks: Remarks

    @property
    def centres(self) -> pd.DataFrame:
        if self.further is None:
            return self.cells
        return pd.concat([self.cells, self.further.centres.assign(n=0)], ignore_index=True)

    def __call__(self, functions: AnyForm) -> AnyForm:
        """All quantities that follow from these functions in the cells."""
        formulas, result = self.formulas, functions
        if len(formulas.names) > len(formulas.functions):
            given = functions.only([*formulas.functions, *FOR_ALL_ROWS])
            mapped = given.map(Partial(formulas), self.at)
            result = functions.with_columns({**functions.columns, **mapped.columns})
        if self.further is None:
            return result
        further = self.further(result)
        return result.only([*further.columns, *FOR_ALL_ROWS]).followed_by(further)


@dataclass(frozen=True, eq=False)
class Derivation:
    """A process with the assumptions of one analysis."""

    process: Process
    functions: tuple[str, ...]
    curves: Mapping[str, Curve]
    """The assumed functions that quantities depend on."""
    sources: tuple[str, ...]
    """The names of the A propagated sources, in the order of the column `ASSUMED`."""
    places: Mapping[str, np.ndarray]
    """Where the sources of each curve stand among those."""
    target: str | None
    """That of all points, if they have just one."""

    @classmethod
    def of(cls, setup: Setup) -> "Derivation":
        curves = setup.unknowns.in_quantities
        places = {}
        for name in curves:
            own = {s.assumed[name]: i for i, s in enumerate(setup.propagated) if name in s.assumed}
            places[name] = np.array([own[column] for column in sorted(own)], int)
        names = tuple(each.name for each in setup.propagated)
        return cls(setup.process, setup.functions, curves, names, places, setup.data.target)

    @cached_property
    def formulas(self) -> Formulas:
        return Formulas.of(self.process, self.functions, self.curves)

    def known(self, centres: pd.DataFrame) -> Arrays:
        """x, Q², and each assumed function with its shifts."""
        at = columns_at(centres, self.target)
        found: Arrays = {key: at[key].astype(float) for key in ("x", "Q2")}
        for name, curve in self.curves.items():
            found[name] = np.asarray(curve.values(at), float)
            if len(self.places[name]):
                found[name + SHIFTS] = np.zeros((len(centres), len(self.sources)))
                found[name + SHIFTS][:, self.places[name]] = curve.shifts(at)
        return found

    def rows(self, centres: pd.DataFrame, solved: np.ndarray | bool = True) -> Rows:
        cells = centres.reset_index(drop=True)
        further = self.process.further_rows(cells.assign(solved=solved), self.known, self.sources)
        return Rows(self.formulas, cells, self.known(cells), *further)
