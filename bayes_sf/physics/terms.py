"""The algebra between structure functions and what is measured or reported.

`Formulas` computes the reported quantities of a cell, such as R, from its extracted functions, and
`Quantities` holds the same formulas as arrays. In the other direction, `with_linear_terms` writes
the mean of each measured point as ``design · θ + offset``, from the process's coefficients and the
assumed functions.
"""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jax import lax
from jax.typing import ArrayLike

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import (
    Arrays,
    Measurements,
    columns_of,
    complete_columns,
    place,
    require,
)
from bayes_sf.messages import InputError
from bayes_sf.physics.curves.built_in import longitudinal
from bayes_sf.physics.curves.curve import by_source
from bayes_sf.physics.kinematics import Column, Columns, namespace
from bayes_sf.physics.process import OWN, Coefficients, Derived, Minor, PointModel, Process
from bayes_sf.uncertain import ASSUMED, Outcome, Ratio, Root, Source, Values, signed_root

SHIFTS = " shifts"
"""A suffix. ``at["R" + SHIFTS]`` holds the (n, A) shifts of an assumed R by A sources."""

_STEP = 1e-4
"""The step of the central differences in an assumed function, in its standard deviations."""
NEGLIGIBLE = 0.5
"""An uncertainty that can move no result by this many standard deviations is left out. Even the
result that feels it most then has a 95 % interval with a coverage of 92 %.
"""


@dataclass(frozen=True)
class Formulas:
    """How the quantities of a result follow from its extracted functions."""

    functions: tuple[str, ...]
    settled: tuple[str, ...]
    """The functions that are not extracted, but follow from an assumption such as A2 = 0."""
    derived: tuple[Derived, ...]

    @classmethod
    def of(cls, process: Process, functions: Sequence[str], assumed: Collection[str]) -> "Formulas":
        """Choose the formulas that can be evaluated from these extracted and assumed functions."""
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
        """Name the extracted functions on which a quantity depends, in their own order."""
        needs = next((each.needs for each in self.derived if each.name == name), (name,))
        return [each for each in self.functions if each in needs or {*needs} & {*self.settled}]

    def __call__(self, values: Values, at: Columns) -> dict[str, Outcome]:
        """Compute each settled function and derived quantity that ``values`` determines.

        ``at`` has the kinematics and the assumed functions. If ``values`` has the column `ASSUMED`,
        the assumed functions are first shifted by that many standard deviations of their sources.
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
        """Add the settled functions to the extracted ones.

        ``at`` has the value of each, or of a quantity that settles it. Without either it is zero.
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
        """Return the numerator and denominator of a quantity, or of its square if it is a root.

        Both are affine in the extracted functions.
        """
        found = values[name] if name in self.functions else self(values, at)[name]
        found = found.square if isinstance(found, Root) else found
        return found if isinstance(found, Ratio) else Ratio(found, 1 + 0 * at["x"])


def combined(form: Coefficients, functions: Values) -> Column:
    """Evaluate a linear combination of the functions."""
    return sum((factor * functions[name] for name, factor in form.items()), np.zeros(()))


def shifted(values: Values, at: Columns) -> Columns:
    """Return ``at`` with each assumed function moved along its sources by ``values[ASSUMED]``."""
    uncertain = [name for name in at if name + SHIFTS in at and ASSUMED in values]
    moved = {name: at[name] + at[name + SHIFTS] @ values[ASSUMED] for name in uncertain}
    return {key: column for key, column in at.items() if not key.endswith(SHIFTS)} | moved


def unit_functions(names: Sequence[str], count: int) -> list[Mapping[str, np.ndarray]]:
    """Return K + 1 trial values of K functions: all 0, and then each 1 in turn.

    An affine map gives its constant at the first, and its coefficients by difference at the others.
    """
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
        """The quantities with an interval of their own: ratios, and roots."""
        return [self.names[q] for q in np.flatnonzero(self.is_ratio | self.is_root)]

    def of(self, values: np.ndarray) -> np.ndarray:
        """Compute the quantities (..., B, Q) from functions (..., B, K)."""
        quotient = self._quotient(values)
        return np.where(self.is_root, signed_root(quotient), quotient)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Compute the derivatives (B, Q, K) of `of` at functions (B, K), which may be NaN."""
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
    """Write the formulas as arrays. ``centres`` has the kinematics and assumed functions."""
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


def _array(given: ArrayLike) -> np.ndarray:
    """Convert to a NumPy array, unless JAX is tracing it for a gradient by an assumption."""
    return np.asarray(given, float) if is_concrete(given) else cast(np.ndarray, given)


def with_linear_terms(model: PointModel) -> PointModel:
    """Compute the design (N, K), the offset (N,) and the uncertainties of the assumptions."""
    data, at = model.data, complete_columns(model.data)
    values = {name: _array(known.values(at)) for name, known in model.assumed.items()}
    plain = {name: each for name, each in values.items() if is_concrete(each)}
    if "R" in plain and (plain["R"] <= -1).any():
        raise InputError("An assumed R must be above -1.")
    if "F2" in model.process.known and "F2" in plain and (plain["F2"] <= 0).any():
        where = place(data.points, int(np.argmax(values["F2"] <= 0)))
        raise InputError(f"{where}: the assumed F2 is not positive. Cut the point with --select.")
    design, offset = _terms(model, values)
    sources = tuple(_sources(model, values))
    model = dataclasses.replace(model, design=design, offset=offset, uncertainties=sources)
    for minor in model.typical:
        spread = minor_shares(data, model.process, minor).error
        in_design = np.outer(spread, np.array(model.functions) == minor.leading)
        model = model.with_source(minor.name, in_design, spread * values.get(minor.leading, 0.0))
    return model


class MinorShares(NamedTuple):
    """What a minor function adds (N,) to the leading one's coefficient, and the error of that."""

    typical: np.ndarray
    error: np.ndarray
    leading: np.ndarray
    """That coefficient itself."""


def minor_shares(data: Measurements, process: Process, minor: Minor) -> MinorShares:
    """Fold a minor function, a multiple of the leading one, into that one's coefficient."""
    at = complete_columns(data)
    typical, error = minor.size(at)
    if process.sign:
        # An unknown sign leaves the size of the error as it is.
        at[process.sign] = np.nan_to_num(at.get(process.sign, np.ones(len(data))), nan=1.0)
    coefficients = process.coefficients(at)
    own, leading = (_array(coefficients[name]) for name in (minor.name, minor.leading))
    return MinorShares(own * typical, own * error, leading)


def matters(data: Measurements, fraction: np.ndarray) -> bool:
    """Whether changing the values by these fractions (N,) could move any least-squares result.

    In units of its error, no result moves further than the length of the change in units of the
    points' errors.
    """
    with np.errstate(all="ignore"):
        return bool(np.nansum((fraction * data.value) ** 2 / own_variance(data)) > NEGLIGIBLE**2)


def own_variance(data: Measurements) -> np.ndarray:
    """Return the (N,) variance of each point, without its correlated sources."""
    return data.error**2 + (0 if data.covariance is None else data.covariance.diagonal())


def _sources(model: PointModel, values: Arrays) -> Iterator[Source]:
    """Propagate each independent source of the assumed curves to the design and the offset.

    One source may move several curves. Its effect is linear, with slopes by central differences.
    """
    curves, at = model.assumed, complete_columns(model.data)
    shifts = {name: curve.shifts(at) for name, curve in curves.items() if curve.sources}
    slopes = {}
    for name, each in shifts.items():
        # The step is no part of the result, so it needs no derivative.
        step = _STEP * ((each if is_concrete(each) else lax.stop_gradient(each)) ** 2).sum(1) ** 0.5
        up, down = (_terms(model, values | {name: values[name] + s}) for s in (step, -step))
        slopes[name] = (_columns(*up) - _columns(*down)) / (2 * step + (step == 0))[:, None]
    groups: dict[str, list[dict[str, int]]] = {}
    for moved in by_source(curves).values():
        columns = {name: curves[name].sources.index(each) for name, each in moved.items()}
        own = [shifts[name] for name in moved]
        if not is_concrete(*own) or any(each.any() or each.shape[1] > 1 for each in own):
            groups.setdefault(" and ".join(moved), []).append(columns)
    for group, members in groups.items():
        for i, columns in enumerate(members, 1):
            both = _array(sum(shifts[n][:, j, None] * slopes[n] for n, j in columns.items()))
            # A fitted shift would move the functions, but not the factors that derive from it.
            fitted = all(curves[n].fitted and n not in model.in_quantities for n in columns)
            design, offset = both[:, :-1], both[:, -1]
            name, several = (f"{group} {i}", group) if len(members) > 1 else (group, None)
            yield Source(name, "assumption", offset, False, fitted, design, columns, several)


def _columns(*columns: np.ndarray) -> np.ndarray:
    return _array(namespace(*columns).column_stack(columns))


def _terms(model: PointModel, assumed: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Compute the design (N, K) and the offset (N,) for these values (N,) of the assumptions."""
    data, process, functions = model.data, model.process, model.functions
    known = {name: values for name, values in assumed.items() if name in process.known}
    # A function that is zero needs no column for its sign.
    signed = (name for name in process.needs_sign if name in assumed)
    zero = {name for name in signed if is_concrete(assumed[name]) and not assumed[name].any()}
    used = [name for name in (*functions, *model.fixed) if name not in zero]
    coefficients = coefficients_of(data, process, used, known)
    if process.settling:
        formulas, at = Formulas.of(process, functions, assumed), complete_columns(data) | assumed
        units = (formulas.with_settled(each, at) for each in unit_functions(functions, len(data)))
        offset, *means = (_array(combined(coefficients, each)) for each in units)
        return _columns(*means) - offset[:, None], offset

    for minor in model.typical:
        share = minor_shares(data, process, minor).typical
        coefficients[minor.leading] = coefficients[minor.leading] + share
    # Only the points of a Problem come with a known part of their mean.
    offset = np.asarray(data.points.get("offset", np.zeros(len(data))))
    for name in sorted(assumed.keys() - known.keys() - {"R", *zero}):
        offset = offset + coefficients[name] * assumed[name]
    if "R" in assumed and "R" not in known:
        per_f2 = coefficients["FL"] * _array(longitudinal(1.0, assumed["R"], columns_of(data)))
        coefficients["F2"] = coefficients["F2"] + per_f2
        offset = offset + per_f2 * assumed.get("F2", 0.0)
    return _columns(*(coefficients[name] for name in functions)), offset


def require_kinematics(data: Measurements, process: Process, used: Collection[str] = ()) -> None:
    """Refuse data in which a point lacks a column that the ``used`` functions need, or else all."""
    for key in process.needs:
        if key != "y" or not process.without_y:
            require(data, key, f"the process {process.name}")
        elif not {*(used or process.functions)} <= {*process.without_y}:
            alone = ",".join(process.without_y)
            require(data, key, f"unless you give --extract {alone}, the process {process.name}")


def coefficients_of(
    data: Measurements, process: Process, used: Collection[str], known: Arrays | None = None
) -> Arrays:
    """Compute the (N,) coefficient of each function in ``used``, and check it is finite.

    ``known`` has the values of the assumed functions on which the coefficients depend.
    """
    require_kinematics(data, process, used)
    columns = (every_column(data) if process.name == OWN else columns_of(data)) | (known or {})
    if process.without_y:
        columns.setdefault("y", np.full(len(data), np.nan))
    if process.sign and (signed := set(used) & set(process.needs_sign)):
        require(data, process.sign, min(signed))
    elif process.sign:
        columns.setdefault(process.sign, np.full(len(data), np.nan))
    with np.errstate(all="ignore"):
        every = process.coefficients(columns)
    coefficients = {}
    for name in used:
        if np.shape(every[name]) not in ((), (len(data),)):
            raise InputError(f"The coefficient of {name} must be a number, or one for each point.")
        coefficients[name] = _array(every[name]) * np.ones(len(data))
        if is_concrete(coefficients[name]) and not np.isfinite(coefficients[name]).all():
            row = int(np.argmin(np.isfinite(coefficients[name])))
            raise InputError(
                f"{place(data.points, row)}: the coefficient of {name} is not finite, so these "
                "kinematics are impossible. Check x, Q2 and the beam energy."
            )
    return coefficients


def every_column(data: Measurements) -> Arrays:
    """Return the kinematics and the table's further columns, which a user's process may name."""
    further = pd.DataFrame() if data.extra is None else data.extra
    return {str(key): np.asarray(further[key], float) for key in further} | columns_of(data)
