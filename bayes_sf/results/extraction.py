"""What the results of fits and of posteriors share: values of functions in cells.

A cell is a place in x and Q² at which the functions are extracted, and one row of the table
``results``. A quantity is an extracted function, such as F2, or something derived from the
functions, such as R. `Extraction` gives each quantity's intervals, and tells which cells measure it
and which have an error too large to say anything. Headlines, figures and exports build on that.
Shapes use B for the number of cells, and K for the number of functions.
"""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError
from bayes_sf.physics.process import OWN, Process
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.physics.terms import Formulas
from bayes_sf.results import printing, stored_functions
from bayes_sf.results.propagation import Derivation
from bayes_sf.results.result import Info, Result
from bayes_sf.uncertain import Interval, Measured, is_bounded

_BEYOND_CHANCE = 4.0
"""The significance, in standard deviations, from which a value counts as established. Among
hundreds of cells that hold only noise, some reach three.
"""


def errors_over_size(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return half of each 68 % interval over the size of the quantity, (B,); inf if unbounded.

    The size is the rms value in the quarter of the cells with the smallest errors, or the largest
    value that any cell establishes beyond chance. Above 1, a cell measures nothing.
    """
    bounded = is_bounded(low, high) & np.isfinite(value)
    relative = np.full(len(value), np.inf)
    if bounded.any():
        value, error = value[bounded], (high[bounded] - low[bounded]) / 2
        best = error <= np.quantile(error, 0.25)
        established = np.max(np.abs(value) - _BEYOND_CHANCE * error)
        size = max(np.sqrt(np.mean(value[best] ** 2)), established, np.finfo(float).tiny ** 0.5)
        relative[bounded] = error / size
    return relative


def _worth_drawing(relative: np.ndarray) -> np.ndarray:
    """Choose cells by `errors_over_size`. A few poor ones do no harm; many hide the result."""
    finite = np.isfinite(relative)
    if not finite.any():
        return finite
    if np.mean(relative <= 1) >= 0.5:
        return relative <= 3
    # A quantity that is zero within its errors still has best cells.
    return relative <= max(1.0, 1.5 * np.quantile(relative[finite], 0.05))


def mark_informative(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the column ``informative`` to rows that have ``value``, ``low`` and ``high``."""
    relative = errors_over_size(*rows[["value", "low", "high"]].to_numpy(float).T)
    return rows.assign(informative=_worth_drawing(relative), spurious=rows.get("spurious", False))


class Extraction(Result):
    """A result that has functions in cells: a fit, a posterior, or a prediction from either."""

    @property
    def results(self) -> pd.DataFrame:
        return self.tables["results"]

    @property
    def functions(self) -> list[str]:
        return self.info["functions"]

    @property
    def quantities(self) -> list[str]:
        return self.info["quantities"]

    @property
    def ratios(self) -> list[str]:
        return self.info["ratios"]

    @cached_property
    def process(self) -> Process:
        """The process. A user's own is not kept in a result, and so derives nothing here."""
        own = Process(OWN, (*self.functions,), lambda at: {}, (), ())
        return PROCESSES.get(self.info["process"], own).deriving(self.quantities)

    @cached_property
    def derivation(self) -> Derivation:
        """How the quantities follow from the extracted and the assumed functions."""
        return stored_functions.restore(
            self.info["derivation"], self.arrays, self.process, self.info.get("target")
        )

    @cached_property
    def uncertain(self) -> Measured:
        """The quantities in each cell, and any parameters, with their joint uncertainty."""
        raise NotImplementedError

    def at_other_rows(
        self, tables: dict[str, pd.DataFrame], info: Info, uncertain: Measured
    ) -> Self:
        """Return the same kind of result with these tables, as a prediction needs it."""
        raise NotImplementedError

    def cannot_predict(self) -> InputError:
        """Return the error for a result that says nothing between its cells."""
        in_x = "x" in self.process.cell_keys
        return InputError(
            "This result has free values in each cell, and says nothing between them. To predict, "
            f"give --form, or sample with --prior smooth{' or power-law' * in_x}."
        )

    @property
    def solved(self) -> pd.Series:
        """Whether each cell has values, (B,)."""
        return self.results[self.functions[0]].notna()

    @property
    def measured(self) -> list[str]:
        """The quantities without those that an assumption fixes, such as g2 = 0."""
        return [name for name in self.quantities if (self.results[f"{name}_err"] > 0).any()]

    @property
    def assumed(self) -> list[str]:
        """The quantities that follow from an assumption such as g2 = WW, and not from data."""
        settled = Formulas.of(self.process, self.functions, ()).settled
        return [*settled, *(each.name for each in self.process.derived if each.settles in settled)]

    @property
    def modelled(self) -> list[str]:
        """The quantities that were given common values or a form."""
        table = self.tables.get("parameters")
        return [] if table is None else list(dict.fromkeys(table["quantity"]))

    @property
    def at_fixed_target(self) -> bool:
        """A guess, for the choice of figures alone: no fixed target reaches Q²/x = 2000 GeV²."""
        return not (self.results["Q2"] / self.results["x"]).max() > 2000

    @property
    def how(self) -> str:
        """The words that complete "extracted by"."""
        raise NotImplementedError

    def interval(self, name: str) -> Interval:
        """Return a quantity's value and the ends of its 68 % interval, (B,) each.

        A ratio has an asymmetric interval, and in a posterior its value is the median.
        """
        value = self.results[name].to_numpy()
        if name in self.ratios:
            middle = f"{name}_median" if f"{name}_median" in self.results else name
            return Interval(*self.results[[middle, f"{name}_lo", f"{name}_hi"]].to_numpy().T)
        error = self.results[f"{name}_err"].to_numpy()
        return Interval(value, value - error, value + error)

    def printed(self, name: str) -> list[str]:
        """Write the quantity in each solved cell, rounded to its uncertainty."""
        rows = self.results[self.solved]
        if name not in self.ratios:
            return printing.measured(rows[name], rows[f"{name}_err"])
        return list(map(printing.interval, *(each[self.solved] for each in self.interval(name))))

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        cell, k = np.divmod(np.arange(len(matrix)), len(self.functions))
        names = np.array(self.functions)[k]
        index = pd.MultiIndex.from_arrays([names, cell], names=["function", "cell"])
        return pd.DataFrame(matrix, index, index).sort_index(axis=0).sort_index(axis=1)

    def _covariance(self) -> np.ndarray:
        """Return the covariance of the functions, (B K, B K); NaN for unsolved cells."""
        return self.uncertain.covariance(self.functions)

    def errors_over_size(self, name: str) -> np.ndarray:
        """Return each error over the quantity's size, (B,). Above 1, a cell measures nothing."""
        relative = errors_over_size(*self.interval(name))
        # R = FL / (F2 − FL) lies close to −1, with a narrow interval, wherever FL is huge noise.
        for function in self.made_of(name) if name in self.ratios else ():
            relative = np.maximum(relative, self.errors_over_size(function))
        return relative

    def common_values(self, name: str) -> pd.DataFrame:
        """Return the rows of ``parameters`` that are values of this quantity, shared by cells."""
        table = self.tables.get("parameters", pd.DataFrame(columns=["name", "kind"]))
        return table[(table["name"] == name) & (table["kind"] == "common")]

    def is_continuous(self, name: str) -> bool:
        """Whether the quantity is one smooth function, and not a free value in each cell."""
        table = self.tables.get("parameters", pd.DataFrame(columns=["quantity", "kind"]))
        formed = set(table["quantity"][table["kind"] == "form"])
        return name in formed or formed >= set(self.made_of(name))

    def is_smooth(self, name: str) -> bool:
        """Whether the quantity is continuous, and may be evaluated wherever a figure needs it.

        A prediction stays at the places that the user chose, and so do the values of a curve.
        """
        is_function = self.is_continuous(name) and self.common_values(name).empty
        return is_function and "points" in self.tables and not self.is_prediction

    def is_shared(self, name: str) -> bool:
        """Whether the quantity has common values or a form, or follows from one that has."""
        return any(self.made_of(each)[-1] == self.made_of(name)[-1] for each in self.modelled)

    def in_cells(self, name: str) -> pd.DataFrame:
        """Return a quantity in the solved cells, as figures and pulls take it.

        Beside the columns that tell the cells apart, the table has:

        - ``value``, and the ends ``low`` and ``high`` of its 68 % interval
        - ``uncorrelated``, that error over the total one; NaN if it is unknown
        - ``informative``, whether the error is small enough for the value to be worth drawing
        - ``spurious``, whether a ratio means nothing, as R does if the error of FL exceeds F2
        - ``continuous``, whether the values lie on one smooth function, so a band may join them
        """
        (value, low, high), (first, *others) = self.interval(name), self.made_of(name)
        rows = self.results.filter(printing.CELL_COLUMNS).assign(value=value, low=low, high=high)
        rows = rows.assign(uncorrelated=self.uncorrelated_share(name), spurious=False)
        if name in self.ratios and others:
            rows["spurious"] = self.results[f"{others[-1]}_err"] > self.results[first].abs()
        drawn = _worth_drawing(self.errors_over_size(name)[self.solved])
        return rows[self.solved].assign(informative=drawn, continuous=self.is_continuous(name))

    def values_of(self, name: str) -> pd.DataFrame:
        """Return a quantity's common values in the form of `in_cells`, or else those cells."""
        cells, common = self.in_cells(name), self.common_values(name)
        if common.empty:
            return cells
        rows = mark_informative(common.rename(columns={"lo": "low", "hi": "high"}))
        # Every cell that shares a value has that value's error budget.
        same = np.isclose(rows["value"].to_numpy(float)[:, None], cells["value"], 1e-7, 0)
        share = np.where(same.any(axis=1), cells["uncorrelated"].to_numpy()[same.argmax(1)], np.nan)
        rows = rows.assign(uncorrelated=share, continuous=False)
        if rows.filter(["x", "Q2", "W2"]).notna().any(axis=None):
            return rows
        # One value for all cells is a constant, over the range that they cover.
        axis = "Q2" if cells["Q2"].nunique() > 1 else "x"
        ends = [rows.assign(**{axis: end}) for end in cells[axis].agg(["min", "max"])]
        return pd.concat(ends, ignore_index=True).assign(continuous=True)

    def made_of(self, name: str) -> list[str]:
        """List the extracted functions that enter a quantity, in their own order."""
        needs = {each.name: each.needs for each in self.process.derived}
        return [each for each in self.functions if each in needs.get(name, [name])] or [name]

    def uncorrelated_share(self, name: str) -> np.ndarray:
        """Return the uncorrelated error over the total one, (B,); NaN if it is unknown."""
        return np.full(len(self.results), np.nan)


def extraction(result: Result) -> Extraction:
    """Return the result, or refuse it if it has no functions in cells."""
    if not isinstance(result, Extraction):
        raise InputError(
            f"The result of {result.kind} has no functions. Only fits and posteriors can be "
            "overlaid, compared with published values or exported; plot the others alone."
        )
    return result
