"""What the forms of an uncertain number have in common.

68.27 % intervals of ratios, for which ``value ± error`` can be badly wrong.

A cause of correlated error, whether it comes with the data, an assumption or bin centring.

The χ² tail probability, without the long import of scipy.stats.

Numbers with their uncertainty: `Linear` for a fit, and `Draws` for a posterior.

Whatever follows from fitted values is one JAX function, which `Uncertain.map` carries either form
through. Errors, covariances, budgets and intervals come from here alone.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, Self, TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import chdtrc

from bayes_sf.physics.kinematics import Column

PARAMETERS, ASSUMED = "(parameters)", "(assumed)"
"""The two columns that serve every row: the common values and parameters of forms (P,), and how
far each propagated source is shifted (A,), in its standard deviations. No function has such a name.
"""
FOR_ALL_ROWS = (PARAMETERS, ASSUMED)
Real = TypeVar("Real", bound=Column)


class Ratio(NamedTuple):
    """What a function returns for a quotient, whose interval is then not ``value ± error``."""

    numerator: Column
    denominator: Column


class Root(NamedTuple):
    """What a function returns for a square root, whose interval is the root of the square's.

    It has the sign of the square, which noise can make negative. So it rises everywhere, and its
    interval holds the truth exactly as often as that of the square.
    """

    square: Column | Ratio


def signed_root(square: Real) -> Real:
    """±√|square|, of NumPy's or JAX's arrays."""
    xp = square.__array_namespace__()
    return cast(Real, xp.sign(square) * xp.sqrt(abs(square)))


def signed_square(root: Real) -> Real:
    """The inverse of `signed_root`."""
    return cast(Real, root.__array_namespace__().abs(root) * root)


Outcome: TypeAlias = Column | Ratio | Root
Values: TypeAlias = Mapping[str, Column]
Function: TypeAlias = Callable[..., Mapping[str, Outcome]]
"""A `jax.tree_util.Partial`, so that equal functions share their compiled code."""
Part: TypeAlias = tuple[str, str]
"""A part of an error budget: its kind (file, source or matrix), and its name."""


class Interval(NamedTuple):
    """(n,) a quantity with its 68.27 % interval. See `intervals.fieller` for unbounded ones."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Rows(Protocol):
    def __getitem__(self, rows: np.ndarray, /) -> Self: ...


Numbers = TypeVar("Numbers", bound=_Rows)


@dataclass(frozen=True, eq=False)
class Uncertain(ABC, Generic[Numbers]):
    """Named columns of numbers that vary together. A row is usually a cell."""

    columns: Mapping[str, Numbers]

    @abstractmethod
    def map(self, function: Function, at: Mapping[str, np.ndarray] | None = None) -> Self:
        """With the columns that a JAX function of the columns returns, beside or in place of these.

        Without ``at`` it is any ``function(values)``. With it, ``function(values, at)`` must treat
        each row alone; ``at`` holds exact numbers (n, ...) for the rows, such as x and Q². That
        takes time and memory in proportion to the number of rows.
        """

    @abstractmethod
    def concatenate(self, columns: Sequence[Numbers]) -> Numbers: ...

    def with_columns(self, columns: Mapping[str, Numbers]) -> Self:
        return dataclasses.replace(self, columns=dict(columns))

    def only(self, names: Iterable[str]) -> Self:
        """Those of these columns that it has."""
        return self.with_columns({n: self.columns[n] for n in names if n in self.columns})

    def take(self, rows: np.ndarray) -> Self:
        each = self.columns.items()
        return self.with_columns({n: c if n in FOR_ALL_ROWS else c[rows] for n, c in each})

    def followed_by(self, other: Self) -> Self:
        """With the other's rows after these."""
        longer = {
            name: self.concatenate([column, other.columns[name]])
            for name, column in self.columns.items()
            if name not in FOR_ALL_ROWS
        }
        return self.with_columns({**self.columns, **longer})


class Exact(Uncertain[Column]):
    """Plain numbers: a truth, or one pseudo-experiment inside a compiled study."""

    def map(self, function: Function, at: Mapping[str, np.ndarray] | None = None) -> Self:
        return self.with_columns({**self.columns, **evaluated(function, self.columns, at)})

    def concatenate(self, columns: Sequence[Column]) -> Column:
        return jnp.concatenate(columns)


def evaluated(function: Function, values: Values, at: Values | None) -> dict[str, Array]:
    """The function's results, with each ratio divided out and each root taken."""
    results = function(values) if at is None else function(values, at)
    return {name: _numbers(each) for name, each in results.items()}


def _numbers(outcome: Outcome) -> Array:
    if isinstance(outcome, Root):
        return signed_root(_numbers(outcome.square))
    return jnp.divide(*outcome) if isinstance(outcome, Ratio) else jnp.asarray(outcome)


@dataclass(frozen=True, eq=False)
class Measured(Uncertain[Numbers]):
    """The forms that have errors."""

    @abstractmethod
    def value(self, name: str) -> np.ndarray:
        """(n,) the estimate, or the posterior mean."""

    @abstractmethod
    def error(self, name: str) -> np.ndarray:
        """(n,) standard deviations."""

    @abstractmethod
    def interval(self, name: str) -> Interval:
        """Fieller's for a ratio of fitted values, and central quantiles for draws."""

    @abstractmethod
    def covariance(self, names: Sequence[str]) -> np.ndarray:
        """(n K, n K) for K columns. Index ``i K + k`` is row i of column k."""

    @abstractmethod
    def budget(self, name: str) -> pd.DataFrame:
        """(n, parts) what each `Part` adds to the variances."""

    @abstractmethod
    def ends(self, name: str) -> dict[str, np.ndarray]:
        """The further columns of a table that a ratio or a root has: ``_lo`` and ``_hi``."""

    def table(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Each of these columns, followed by its ``_err``."""
        return {
            key: numbers
            for name in names
            for key, numbers in ((name, self.value(name)), (f"{name}_err", self.error(name)))
        }


def budget_table(variances: np.ndarray, parts: Sequence[Part]) -> pd.DataFrame:
    return pd.DataFrame(variances, columns=pd.MultiIndex.from_tuples(parts, names=["kind", "name"]))


QUANTILES = (0.15865525393145707, 0.8413447460685429)
"""Of a posterior: those of ±1σ."""


def fieller(
    a: np.ndarray, b: np.ndarray, v_aa: np.ndarray, v_ab: np.ndarray, v_bb: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of ``{r : (a − r b)² ≤ V_aa − 2 r V_ab + r² V_bb}``, exact for Gaussian a and b.

    Where b is within 1σ of zero the set is unbounded. It is then the whole line, from −inf to
    inf, or two half-lines, which come as ``low > high``: r ≥ low or r ≤ high.
    """
    curvature, slope, constant = b**2 - v_bb, a * b - v_ab, a**2 - v_aa
    # slope² − curvature × constant, without the terms a² b² that would cancel.
    discriminant = a**2 * v_bb - 2 * a * b * v_ab + b**2 * v_aa - (v_aa * v_bb - v_ab**2)
    with np.errstate(all="ignore"):
        far = slope + np.copysign(np.sqrt(np.maximum(discriminant, 0)), slope)
        first, second = far / curvature, np.where(far == 0, 0.0, constant / far)
    lesser, greater = np.minimum(first, second), np.maximum(first, second)
    outside, everything = curvature < 0, (curvature < 0) & (discriminant <= 0)
    low, high = np.where(outside, greater, lesser), np.where(outside, lesser, greater)
    return np.where(everything, -np.inf, low), np.where(everything, np.inf, high)


def is_bounded(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.isfinite(low) & np.isfinite(high) & (low <= high)


@dataclass(frozen=True, eq=False)
class Source:
    """What one standard deviation does to the means of N points."""

    name: str
    origin: Literal["data", "assumption", "centring"]
    shifts: np.ndarray
    """(N,) in the values' unit or, if it is ``multiplicative``, as fractions of the mean."""
    multiplicative: bool = False
    fitted: bool = True
    """Whether the data may shift it. Otherwise it is only propagated into the errors."""
    design: np.ndarray | None = None
    """(N, K) what it adds to the coefficients, as an assumed R does to that of F2."""
    assumed: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """The assumed functions that it shifts, each with its place among that curve's sources."""
    group: str | None = None
    """The name of several sources that mean something only together, such as a curve's."""

    @property
    def label(self) -> str:
        """As the table ``sources`` names it."""
        of_data = self.origin == "data" or (self.origin == "centring" and self.fitted)
        return self.name if of_data else f"assumed {self.name}"

    @property
    def part(self) -> str:
        """As error budgets name it."""
        if self.origin == "centring" and self.fitted:
            return "centring reference"
        return self.label if self.group is None else f"assumed {self.group}"

    def moves(self, functions: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(N,) its shift of points that have these functions (N, K) and this mean (N,)."""
        if self.multiplicative:
            return self.shifts * mean
        return self.shifts + (0 if self.design is None else (self.design * functions).sum(axis=1))

    def on_rows(self, select: Callable[[np.ndarray], np.ndarray]) -> "Source":
        design = None if self.design is None else select(self.design)
        return dataclasses.replace(self, shifts=select(self.shifts), design=design)


def side_by_side(columns: Sequence[np.ndarray], points: int) -> np.ndarray:
    """(N, S) from S columns, also if there are none."""
    return np.array(columns, float).reshape(len(columns), points).T


def chi2_survival(chi2: float, ndf: int) -> float:
    """P(χ² > chi2)."""
    if chi2 <= 0:
        return 1.0
    return float(chdtrc(ndf, chi2)) if ndf > 0 else 0.0
