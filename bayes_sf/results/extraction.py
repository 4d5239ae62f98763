"""What fits and posteriors share: functions in cells.

Which cells measure a quantity, and which have an error too large to say anything of it.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError
from bayes_sf.physics.process import OWN, Process
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.results import printing, stored_functions
from bayes_sf.results.propagation import Derivation
from bayes_sf.results.result import Info, Result
from bayes_sf.uncertain import Interval, Measured, is_bounded

_BEYOND_CHANCE = 4.0
"""In standard deviations. Of hundreds of cells that hold only noise, some reach three."""


def errors_over_size(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(B,) half of each 68 % interval, over the size of the quantity; inf where it is unbounded.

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


def worth_drawing(relative: np.ndarray) -> np.ndarray:
    """(B,) from `errors_over_size`. A few poor cells do no harm; many would hide the result."""
    finite = np.isfinite(relative)
    if not finite.any():
        return finite
    if np.mean(relative <= 1) >= 0.5:
        return relative <= 3
    # A quantity that is zero within its errors still has best cells.
    return relative <= max(1.0, 1.5 * np.quantile(relative[finite], 0.05))


class Series(NamedTuple):
    """A quantity as a figure shows it."""

    rows: pd.DataFrame
    """What tells the cells apart, ``value``, the interval's ends ``low`` and ``high``, the
    ``uncorrelated`` share of the error (NaN if unknown), and whether the row is ``informative``.
    A ratio may also be ``spurious``: narrow only because its numerator is huge noise."""
    continuous: bool = False
    """Whether the values lie on one smooth function, so that a band may join them."""
    where: str = ""
    """A sentence on the line along which a curve was predicted, if the axis does not tell."""


class Extraction(Result):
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
        """A user's own is not kept, and derives nothing."""
        own = Process(OWN, (*self.functions,), lambda at: {}, (), ())
        return PROCESSES.get(self.info["process"], own).deriving(self.quantities)

    @cached_property
    def derivation(self) -> Derivation:
        return stored_functions.restore(
            self.info["derivation"], self.arrays, self.process, self.info.get("target")
        )

    @cached_property
    def uncertain(self) -> Measured:
        """The quantities in each row of the results, and the columns for all rows."""
        raise NotImplementedError

    def at_other_rows(
        self, tables: dict[str, pd.DataFrame], info: Info, uncertain: Measured
    ) -> Self:
        """The same kind of result, whose results are these."""
        raise NotImplementedError

    def cannot_predict(self) -> InputError:
        in_x = "x" in self.process.cell_keys
        return InputError(
            "This result has free values in each cell, and says nothing between them. To predict, "
            f"give --form, or sample with --prior smooth{' or power-law' * in_x}."
        )

    @property
    def solved(self) -> pd.Series:
        return self.results[self.functions[0]].notna()

    @property
    def measured(self) -> list[str]:
        """The quantities without those that an assumption fixes, such as g2 = 0."""
        return [name for name in self.quantities if (self.results[f"{name}_err"] > 0).any()]

    @property
    def modelled(self) -> list[str]:
        """The quantities that were given common values or a form."""
        table = self.tables.get("parameters")
        return [] if table is None else list(dict.fromkeys(table["quantity"]))

    @property
    def at_fixed_target(self) -> bool:
        """A guess, for the choice of figures alone: no such beam reaches Q²/x = 2000 GeV²."""
        return not (self.results["Q2"] / self.results["x"]).max() > 2000

    @property
    def how(self) -> str:
        """Completes "extracted by"."""
        raise NotImplementedError

    def interval(self, name: str) -> Interval:
        value = self.results[name].to_numpy()
        if name in self.ratios:
            keys = (
                f"{name}_median" if f"{name}_median" in self.results else name,
                f"{name}_lo",
                f"{name}_hi",
            )
            return Interval(*(self.results[key].to_numpy() for key in keys))
        error = self.results[f"{name}_err"].to_numpy()
        return Interval(value, value - error, value + error)

    def printed(self, name: str) -> list[str]:
        """The quantity in each solved cell, rounded to its uncertainty."""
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
        """(B K, B K) of the functions, cell by cell; NaN for unsolved cells."""
        return self.uncertain.covariance(self.functions)

    def cell_covariance(self, cell: int) -> np.ndarray:
        """(K, K) of the functions in one solved cell."""
        return self.uncertain.only(self.functions).take(np.array([cell])).covariance(self.functions)

    def errors_over_size(self, name: str) -> np.ndarray:
        """(B,) above 1 where a cell measures nothing of the quantity."""
        relative = errors_over_size(*self.interval(name))
        # R = FL / (F2 − FL) lies close to −1, with a narrow interval, wherever FL is huge noise.
        for function in self.made_of(name) if name in self.ratios else ():
            relative = np.maximum(relative, self.errors_over_size(function))
        return relative

    def common_values(self, name: str) -> pd.DataFrame:
        """The rows of ``parameters`` that are values of this quantity, shared between cells."""
        table = self.tables.get("parameters", pd.DataFrame(columns=["name", "kind"]))
        return table[(table["name"] == name) & (table["kind"] == "common")]

    def is_continuous(self, name: str) -> bool:
        table = self.tables.get("parameters", pd.DataFrame(columns=["quantity", "kind"]))
        formed = set(table["quantity"][table["kind"] == "form"])
        return name in formed or formed >= set(self.made_of(name))

    def is_shared(self, name: str) -> bool:
        """Whether it follows from another quantity's common values or form, or has its own."""
        return any(self.made_of(each)[-1] == self.made_of(name)[-1] for each in self.modelled)

    def series(self, name: str) -> Series:
        """The quantity's common values if it has any, and otherwise the solved cells."""
        value, low, high = self.interval(name)
        centres = self.results[[key for key in printing.CELL_COLUMNS if key in self.results]]
        cells = centres.assign(
            value=value, low=low, high=high, uncorrelated=self.uncorrelated_share(name)
        ).assign(informative=self._worth_drawing(name), spurious=self.spurious(name))[self.solved]
        if len(common := self.common_values(name)):
            return _of_common(common, cells)
        return Series(cells, self.is_continuous(name))

    def _worth_drawing(self, name: str) -> np.ndarray:
        drawn = np.zeros(len(self.results), bool)
        drawn[self.solved] = worth_drawing(self.errors_over_size(name)[self.solved])
        return drawn

    def spurious(self, name: str) -> np.ndarray:
        """(B,) where a ratio means nothing, as R does if FL's error exceeds F2."""
        first, *others = self.made_of(name)
        if name not in self.ratios or not others:
            return np.zeros(len(self.results), bool)
        return (self.results[f"{others[-1]}_err"] > self.results[first].abs()).to_numpy()

    def made_of(self, name: str) -> list[str]:
        """The functions in a quantity, in their own order."""
        needs = {each.name: each.needs for each in self.process.derived}
        return [each for each in self.functions if each in needs.get(name, [name])] or [name]

    def uncorrelated_share(self, name: str) -> np.ndarray:
        """(B,) the uncorrelated error over the total one."""
        return np.full(len(self.results), np.nan)


def extraction(record: Result) -> Extraction:
    """The record, if it has functions in cells."""
    if not isinstance(record, Extraction):
        raise InputError(
            f"The result of {record.kind} has no functions. Only fits and posteriors can be "
            "overlaid, compared with published values or exported; plot the others alone."
        )
    return record


def _of_common(common: pd.DataFrame, cells: pd.DataFrame) -> Series:
    rows = common.rename(columns={"lo": "low", "hi": "high"})
    ends = (rows[key].to_numpy(float) for key in ("value", "low", "high"))
    drawn = worth_drawing(errors_over_size(*ends))
    # Every cell that shares a value has that value's error budget.
    same = np.isclose(rows["value"].to_numpy(float)[:, None], cells["value"], 1e-7, 0)
    shares = np.where(same.any(axis=1), cells["uncorrelated"].to_numpy()[same.argmax(1)], np.nan)
    rows = rows.assign(uncorrelated=shares, informative=drawn)
    if rows[[key for key in ("x", "Q2", "W2") if key in rows]].notna().any(axis=None):
        return Series(rows)
    # One value for all cells is a constant, over the range that they cover.
    axis = "Q2" if cells["Q2"].nunique() > 1 else "x"
    ends_of_range = [rows.assign(**{axis: end}) for end in (cells[axis].min(), cells[axis].max())]
    return Series(pd.concat(ends_of_range, ignore_index=True), continuous=True)
