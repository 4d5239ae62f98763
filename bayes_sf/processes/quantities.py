"""The functions and what follows from them, as arrays of coefficients in each cell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayes_sf.physics.kinematics import Columns
from bayes_sf.processes.process import CONSTANT, Coefficients, Derived, Process


class Quantities(NamedTuple):
    """Q quantities in B cells: ``numerator · θ + constant``, in a ratio over ``denominator · θ``.

    The functions themselves are among them.
    """

    names: tuple[str, ...]
    """The K functions, then any that an assumption ties to them, then those that are derived."""
    numerator: np.ndarray
    """(B, Q, K)"""
    constant: np.ndarray
    """(B, Q)"""
    denominator: np.ndarray
    """(B, Q, K); zero where the quantity is no ratio."""
    is_ratio: np.ndarray
    """(Q,)"""

    @property
    def ratios(self) -> list[str]:
        return [name for name, ratio in zip(self.names, self.is_ratio, strict=True) if ratio]

    def of(self, values: np.ndarray) -> np.ndarray:
        """(..., B, Q) for functions (..., B, K)."""
        above = np.einsum("bqk,...bk->...bq", self.numerator, values) + self.constant
        with np.errstate(all="ignore"):
            return above / self._below(values)

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """`of`, as (..., B) for each name."""
        return dict(zip(self.names, np.moveaxis(self.of(values), -1, 0), strict=True))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(B, Q, K) the derivatives of `of`, at functions (B, K) that may be NaN."""
        values = np.nan_to_num(values, nan=1.0)
        with np.errstate(all="ignore"):
            through_below = self.of(values)[..., None] * self.denominator
            return (self.numerator - through_below) / self._below(values)[..., None]

    def _below(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_ratio, np.einsum("bqk,...bk->...bq", self.denominator, values), 1.0)


def derivable(process: Process, available: Sequence[str]) -> list[Derived]:
    return [derived for derived in process.derived if set(derived.needs) <= set(available)]


def tied_functions(
    process: Process, functions: Sequence[str], at: Columns
) -> dict[str, Coefficients]:
    """For a process with `Process.ties`: the function that is not extracted, from the one that is.

    ``at`` has the assumed value of that function, or of a quantity that settles it. Without one
    the function is zero.
    """
    tied: dict[str, Coefficients] = {}
    for name in process.functions if process.ties else ():
        if name in functions:
            continue
        tied[name] = {CONSTANT: at.get(name, 0.0)}
        for derived in process.derived:
            if derived.settles == name and derived.name in at:
                form = derived.numerator(at)
                others = {key: -factor / form[name] for key, factor in form.items() if key != name}
                tied[name] = others | {CONSTANT: at[derived.name] / form[name]}
    return tied


def substituted(form: Coefficients, tied: Mapping[str, Coefficients]) -> Coefficients:
    """The same linear combination, without the tied functions."""
    result = {key: factor for key, factor in form.items() if key not in tied}
    for name in tied.keys() & form.keys():
        for key, factor in tied[name].items():
            result[key] = result.get(key, 0.0) + form[name] * factor
    return result


def quantities_at(process: Process, functions: Sequence[str], centres: Columns) -> Quantities:
    """``centres`` has the kinematics, those of `Process.known` that are assumed, and any tie."""
    count = len(centres["x"])
    tied = tied_functions(process, functions, centres)
    known = [name for name in process.known if name in centres]
    derived = derivable(process, [*functions, *tied, *known])

    def stacked(combinations: Sequence[Coefficients], keys: Sequence[str]) -> np.ndarray:
        rows = [[each.get(key, 0.0) * np.ones(count) for key in keys] for each in combinations]
        return np.moveaxis(np.array(rows), -1, 0)

    above: list[Coefficients] = [{name: 1.0} for name in functions]
    above += tied.values()
    # What is assumed keeps its value to the last digit, and so has no error from rounding.
    above += [
        {CONSTANT: centres[each.name]}
        if each.settles in tied and each.name in centres
        else substituted(each.numerator(centres), tied)
        for each in derived
    ]
    below: list[Coefficients] = [{} for _ in (*functions, *tied)]
    below += [each.denominator(centres) if each.denominator else {} for each in derived]
    return Quantities(
        names=(*functions, *tied, *(each.name for each in derived)),
        numerator=stacked(above, functions),
        constant=stacked(above, [CONSTANT])[..., 0],
        denominator=stacked(below, functions),
        is_ratio=np.array([bool(each) for each in below]),
    )
