"""Numbers with their uncertainty, behind one interface for fits, posteriors and studies.

An `Uncertain` is a set of named columns that vary together, such as F2 and FL in each cell. It has
three forms: `results.linear.Linear` for a fit, `results.draws.Draws` for a posterior, and `Exact`
for a truth or one pseudo-experiment. Whatever follows from the fitted values, such as R, the
neutron, a prediction or an integral, is written once as a JAX function, and `Uncertain.map` carries
any form through it. A `Source` is a cause of correlated error in the data, which a result's error
budget then names.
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
"""The names of the two columns that serve every row. One holds the common values and the parameters
of forms (P,). The other holds the shift of each propagated source (A,), in its standard deviations.
The brackets keep them apart from the names of functions.
"""
FOR_ALL_ROWS = (PARAMETERS, ASSUMED)
QUANTILES = (0.15865525393145707, 0.8413447460685429)
"""The probabilities below −1σ and +1σ of a Gaussian, which bound a posterior's interval."""

Real = TypeVar("Real", bound=Column)


class Ratio(NamedTuple):
    """A quotient that a mapped function leaves undivided, so that it can get Fieller's interval."""

    numerator: Column
    denominator: Column


class Root(NamedTuple):
    """A square root that a mapped function leaves untaken. Its interval is the root of the
    square's.

    The root has the sign of the square, which noise can make negative. So it rises everywhere, and
    its interval holds the truth exactly as often as that of the square.
    """

    square: Column | Ratio


def signed_root(square: Real) -> Real:
    """Return sign(s) √|s|, for a NumPy or a JAX array."""
    xp = square.__array_namespace__()
    return cast(Real, xp.sign(square) * xp.sqrt(abs(square)))


def signed_square(root: Real) -> Real:
    """Return r |r|, the inverse of `signed_root`."""
    return cast(Real, root.__array_namespace__().abs(root) * root)


Outcome: TypeAlias = Column | Ratio | Root
Values: TypeAlias = Mapping[str, Column]
Function: TypeAlias = Callable[..., Mapping[str, Outcome]]
"""A function of the columns, wrapped in `jax.tree_util.Partial` so that equal ones compile once."""
Part: TypeAlias = tuple[str, str]
"""A part of an error budget: its kind (file, source or matrix), and its name."""


class Interval(NamedTuple):
    """A quantity (n,) with its 68.27 % interval. See `fieller` for unbounded ones."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Indexable(Protocol):
    def __getitem__(self, rows: np.ndarray, /) -> Self: ...


Numbers = TypeVar("Numbers", bound=_Indexable)


@dataclass(frozen=True, eq=False)
class Uncertain(ABC, Generic[Numbers]):
    """Named columns of numbers that vary together. A row is usually a cell."""

    columns: Mapping[str, Numbers]

    @abstractmethod
    def map(self, function: Function, at: Mapping[str, np.ndarray] | None = None) -> Self:
        """Add the columns that a JAX function of the columns returns, replacing any of the same
        name.

        Without ``at`` it is any ``function(values)``. With it, ``function(values, at)`` must treat
        each row alone; ``at`` holds exact numbers (n, ...) for the rows, such as x and Q². That
        takes time and memory only in proportion to the number of rows.
        """

    @abstractmethod
    def concatenate(self, columns: Sequence[Numbers]) -> Numbers: ...

    def with_columns(self, columns: Mapping[str, Numbers]) -> Self:
        return dataclasses.replace(self, columns=dict(columns))

    def only(self, names: Iterable[str]) -> Self:
        """Keep those of the named columns that exist."""
        return self.with_columns({n: self.columns[n] for n in names if n in self.columns})

    def take(self, rows: np.ndarray) -> Self:
        """Keep these rows. The columns `FOR_ALL_ROWS` stay whole."""
        each = self.columns.items()
        return self.with_columns({n: c if n in FOR_ALL_ROWS else c[rows] for n, c in each})

    def followed_by(self, other: Self) -> Self:
        """Append the rows of another, which has the same causes of error."""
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
    """Call the function, and divide out each `Ratio` and take each `Root` that it returns."""
    results = function(values) if at is None else function(values, at)
    return {name: _numbers(each) for name, each in results.items()}


def _numbers(outcome: Outcome) -> Array:
    if isinstance(outcome, Root):
        return signed_root(_numbers(outcome.square))
    return jnp.divide(*outcome) if isinstance(outcome, Ratio) else jnp.asarray(outcome)


@dataclass(frozen=True, eq=False)
class Measured(Uncertain[Numbers]):
    """An `Uncertain` that has errors: that of a fit or of a posterior."""

    @abstractmethod
    def value(self, name: str) -> np.ndarray:
        """Return (n,) the estimate, or the posterior mean."""

    @abstractmethod
    def error(self, name: str) -> np.ndarray:
        """Return (n,) the standard deviations."""

    @abstractmethod
    def interval(self, name: str) -> Interval:
        """Return the 68.27 % interval: Fieller's for a fitted ratio, and quantiles for draws."""

    @abstractmethod
    def covariance(self, names: Sequence[str]) -> np.ndarray:
        """Return the covariance (n K, n K) of K columns. Index ``i K + k`` is row i of column k."""

    @abstractmethod
    def budget(self, name: str) -> pd.DataFrame:
        """Return (n, parts) what each `Part` adds to the variances."""

    @abstractmethod
    def ends(self, name: str) -> dict[str, np.ndarray]:
        """Return the further columns that a ratio has in a table, such as ``R_lo`` and ``R_hi``."""

    def table(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Return each of these columns, followed by its error as ``NAME_err``."""
        return {
            key: numbers
            for name in names
            for key, numbers in ((name, self.value(name)), (f"{name}_err", self.error(name)))
        }


def budget_table(variances: np.ndarray, parts: Sequence[Part]) -> pd.DataFrame:
    """Label the variances (n, parts) with the kind and the name of each part of the budget."""
    return pd.DataFrame(variances, columns=pd.MultiIndex.from_tuples(parts, names=["kind", "name"]))


def fieller(
    a: np.ndarray, b: np.ndarray, v_aa: np.ndarray, v_ab: np.ndarray, v_bb: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of Fieller's 68.27 % interval for a / b, given the covariance V of a and b.

    It is the set ``{r : (a − r b)² ≤ V_aa − 2 r V_ab + r² V_bb}``, whose coverage is exact for
    Gaussian a and b (Fieller, J. R. Stat. Soc. B16 (1954) 175). Where b is within 1σ of zero the
    set is unbounded. It is then the whole line, from −inf to inf, or two half-lines, which come as
    ``low > high``: r ≥ low or r ≤ high.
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
    """Mark the intervals of `fieller` that are finite."""
    return np.isfinite(low) & np.isfinite(high) & (low <= high)


@dataclass(frozen=True, eq=False)
class Source:
    """A cause of correlated error, from the data, an assumption or bin centring.

    It is described by what one standard deviation of it does to the means of the N points.
    """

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
        """Its name in the table ``sources``."""
        of_data = self.origin == "data" or (self.origin == "centring" and self.fitted)
        return self.name if of_data else f"assumed {self.name}"

    @property
    def part(self) -> str:
        """Its name in error budgets, where the sources of a group count as one."""
        if self.origin == "centring" and self.fitted:
            return "centring reference"
        return self.label if self.group is None else f"assumed {self.group}"

    def moves(self, functions: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return (N,) its shift of points that have these functions (N, K) and this mean (N,)."""
        if self.multiplicative:
            return self.shifts * mean
        return self.shifts + (0 if self.design is None else (self.design * functions).sum(axis=1))

    def on_rows(self, select: Callable[[np.ndarray], np.ndarray]) -> "Source":
        """Return the source for other rows, which ``select`` makes of an array over the points."""
        design = None if self.design is None else select(self.design)
        return dataclasses.replace(self, shifts=select(self.shifts), design=design)


def side_by_side(columns: Sequence[np.ndarray], points: int) -> np.ndarray:
    """Stack S columns into (N, S), also if there are none."""
    return np.array(columns, float).reshape(len(columns), points).T


def chi2_survival(chi2: float, ndf: int) -> float:
    """Return the p-value P(χ² > chi2) for ``ndf`` degrees of freedom. It spares importing
    scipy.stats.
    """
    if chi2 <= 0:
        return 1.0
    return float(chdtrc(ndf, chi2)) if ndf > 0 else 0.0
