"""The functions and all that follows from them in one cell, as one JAX function."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.processes.definitions import Coefficients, Derived
from bayes_sf.processes.process import Process
from bayes_sf.uncertain.base import ASSUMED, Outcome, Ratio, Root, Values, signed_root

SHIFTS = " shifts"
"""After the name of an assumed function: the key of its (n, A) shifts by the propagated sources."""


@dataclass(frozen=True)
class Formulas:
    """How the quantities of a result follow from its extracted functions."""

    functions: tuple[str, ...]
    settled: tuple[str, ...]
    """The other functions of a process in which an assumption settles them."""
    derived: tuple[Derived, ...]

    @classmethod
    def of(cls, process: Process, functions: Sequence[str], assumed: Collection[str]) -> "Formulas":
        settled = [name for name in process.functions if process.settling and name not in functions]
        available = {*functions, *settled, *(name for name in process.known if name in assumed)}
        derived = (d for d in process.derived if not d.on_request and set(d.needs) <= available)
        return cls(tuple(functions), tuple(settled), tuple(derived))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.functions, *self.settled, *(each.name for each in self.derived))

    @property
    def ratios(self) -> list[str]:
        """The quantities with an interval of their own: ratios, and roots."""
        return [each.name for each in self.derived if each.denominator or each.root]

    @property
    def roots(self) -> list[str]:
        return [each.name for each in self.derived if each.root]

    def made_of(self, name: str) -> list[str]:
        """The extracted functions in a quantity, in their own order."""
        needs = next((each.needs for each in self.derived if each.name == name), (name,))
        return [each for each in self.functions if each in needs or {*needs} & {*self.settled}]

    def __call__(self, values: Values, at: Columns) -> dict[str, Outcome]:
        """Whatever follows from those of the functions that ``values`` has, without them.

        ``at`` has the kinematics and the assumed functions, which `ASSUMED` shifts.
        """
        at = shifted(values, at)
        given = {name: values[name] for name in self.functions if name in values}
        functions = self.with_settled(given, at) if len(given) == len(self.functions) else given
        found: dict[str, Outcome] = {n: f for n, f in functions.items() if n not in given}
        for each in self.derived:
            if not set(self.made_of(each.name)) <= set(given):
                continue
            # What is assumed keeps its value to the last digit, and so has no error from rounding.
            is_assumed = each.settles in self.settled and each.name in at
            above = at[each.name] if is_assumed else combined(each.numerator(at), functions)
            below = each.denominator
            whole = above if below is None else Ratio(above, combined(below(at), functions))
            found[each.name] = Root(whole) if each.root else whole
        return found

    def with_settled(self, extracted: Values, at: Columns) -> dict[str, Column]:
        """``at`` has the value of each settled function, or of a quantity that settles it.

        Without either the function is zero.
        """
        functions = dict(extracted)
        for name in self.settled:
            functions[name] = at.get(name, 0 * at["x"])
            for each in self.derived:
                if each.settles == name and each.name in at:
                    form = dict(each.numerator(at))
                    own = form.pop(name)
                    functions[name] = (at[each.name] - combined(form, extracted)) / own
        return functions

    def sides(self, values: Values, at: Columns, name: str) -> Ratio:
        """The numerator and denominator of any quantity, or of a root's square. Both are affine."""
        found = values[name] if name in self.functions else self(values, at)[name]
        found = found.square if isinstance(found, Root) else found
        return found if isinstance(found, Ratio) else Ratio(found, 1 + 0 * at["x"])


def combined(form: Coefficients, functions: Values) -> Column:
    return sum((factor * functions[name] for name, factor in form.items()), np.zeros(()))


def shifted(values: Values, at: Columns) -> Columns:
    """With each assumed function moved along its sources."""
    uncertain = [name for name in at if name + SHIFTS in at and ASSUMED in values]
    moved = {name: at[name] + at[name + SHIFTS] @ values[ASSUMED] for name in uncertain}
    return {key: column for key, column in at.items() if not key.endswith(SHIFTS)} | moved


def unit_functions(names: Sequence[str], count: int) -> list[Mapping[str, np.ndarray]]:
    """All functions 0, then each 1 in turn: where an affine map shows its coefficients."""
    rows = np.eye(len(names) + 1, len(names), -1)
    return [dict(zip(names, np.outer(row, np.ones(count)), strict=True)) for row in rows]


class Quantities(NamedTuple):
    """Q quantities in B cells: ``numerator · θ + constant``, in a ratio over ``denominator · θ``.

    These are the `Formulas` as arrays, for constraints and bounds on the functions θ.
    """

    names: tuple[str, ...]
    numerator: np.ndarray
    """(B, Q, K)"""
    constant: np.ndarray
    """(B, Q)"""
    denominator: np.ndarray
    """(B, Q, K); zero where the quantity is no ratio."""
    is_ratio: np.ndarray
    """(Q,)"""
    is_root: np.ndarray
    """(Q,) whether the arrays give the quantity's square, with its sign."""

    @property
    def ratios(self) -> list[str]:
        """As `Formulas.ratios`."""
        return [self.names[q] for q in np.flatnonzero(self.is_ratio | self.is_root)]

    def of(self, values: np.ndarray) -> np.ndarray:
        """(..., B, Q) for functions (..., B, K)."""
        quotient = self._quotient(values)
        return np.where(self.is_root, signed_root(quotient), quotient)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(B, Q, K) the derivatives of `of`, at functions (B, K) that may be NaN."""
        values = np.nan_to_num(values, nan=1.0)
        with np.errstate(all="ignore"):
            through_below = self._quotient(values)[..., None] * self.denominator
            divisor = self._below(values) * np.where(self.is_root, 2 * np.abs(self.of(values)), 1)
            return (self.numerator - through_below) / divisor[..., None]

    def _quotient(self, values: np.ndarray) -> np.ndarray:
        above = np.einsum("bqk,...bk->...bq", self.numerator, values) + self.constant
        with np.errstate(all="ignore"):
            return np.asarray(above / self._below(values))

    def _below(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_ratio, np.einsum("bqk,...bk->...bq", self.denominator, values), 1.0)


def quantities_at(process: Process, functions: Sequence[str], centres: Columns) -> Quantities:
    """``centres`` has the kinematics, and the assumed functions that the quantities depend on."""
    formulas = Formulas.of(process, functions, centres)
    units = unit_functions(functions, len(centres["x"]))
    sides = [[formulas.sides(each, centres, name) for each in units] for name in formulas.names]
    above, below = np.transpose(sides, (2, 3, 0, 1))
    return Quantities(
        names=formulas.names,
        numerator=above[..., 1:] - above[..., :1],
        constant=above[..., 0],
        denominator=below[..., 1:] - below[..., :1],
        is_ratio=np.isin(formulas.names, [d.name for d in formulas.derived if d.denominator]),
        is_root=np.isin(formulas.names, formulas.roots),
    )
