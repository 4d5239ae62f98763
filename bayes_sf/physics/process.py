"""What a process is: a measured value as known coefficients times named structure functions.

`processes/cc.py` shows the plainest one, an instance of `Process`. A process with checks,
corrections or results of its own overrides the methods, which generic code calls without knowing
which process it has. The small records here are the parts that a process is put together from.
`PointModel` is a process applied to some data.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from bayes_sf.data.measurements import Arrays, Measurements
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, Remarks
from bayes_sf.options import Options
from bayes_sf.physics.curves.assumed import Assumption
from bayes_sf.physics.curves.curve import Curve, Formula
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.uncertain import Function, Source, Uncertain

Coefficients: TypeAlias = Mapping[str, Column | float]
"""A linear combination: the factor of each function, by its name."""
AnyForm = TypeVar("AnyForm", bound=Uncertain)

OWN = "own"
"""The name of a process that the user gives."""


class Derived(NamedTuple):
    """A quantity that follows from the functions of one cell, such as R from F2 and FL.

    It is a linear combination of them, the ratio of two combinations, or the square root of either.
    """

    name: str
    needs: tuple[str, ...]
    """The functions that must be extracted, and the `Process.known` that must be assumed."""
    numerator: Callable[[Columns], Coefficients]
    """The coefficients of the combination, as a function of the cells' centres."""
    denominator: Callable[[Columns], Coefficients] | None = None
    settles: str | None = None
    """If the user may assume this quantity, the function that then follows from it."""
    on_request: bool = False
    """Whether it is given only with ``--derive``."""
    root: bool = False
    """Whether the combination or the ratio is the quantity's square."""


class Minor(NamedTuple):
    """A function that contributes little, and is known roughly as a multiple of a leading one."""

    name: str
    leading: str
    size: Callable[[Arrays], tuple[np.ndarray, np.ndarray]]
    """A function from the kinematics to that multiple and its error, both (N,)."""
    words: str
    """How notes describe that."""
    extractable: bool = False
    """Whether it is extracted, and not assumed, from data that separate it."""


class Term(NamedTuple):
    """One term of an integrand: ``factor × x^power × weight × quantity``."""

    quantity: str
    power: float
    factor: float = 1.0
    target: str | None = None
    """The target of the quantity. By default the integral is taken for each in turn."""
    weight: Callable[[np.ndarray, float], np.ndarray] | None = None
    """A further factor, as a smooth function of x and Q². The integral then needs one Q²."""


class Rule(NamedTuple):
    """A sum rule, or any other sum of terms to integrate over x."""

    name: str
    power: float
    """The power of x that the output states."""
    terms: tuple[Term, ...]
    meaning: str = ""
    tests: str | None = None
    """The quantity that must be measured, not assumed, for the rule to say anything."""


class SolvedCells(NamedTuple):
    """The B fitted cells, as `Process.coupling` needs to know them."""

    at: Arrays
    error: np.ndarray
    """(B,) the first function's error from each cell's own points; infinite if unsolved."""
    response: Mapping[str, np.ndarray]
    """(rows, A) how each column of the result follows the A propagated sources."""
    places: Mapping[str, np.ndarray]
    """Where the sources of each assumed function stand among those."""


class FurtherRows(Protocol):
    """Rows of a result that are derived from other rows, as the neutron's are."""

    @property
    def centres(self) -> pd.DataFrame: ...

    def __call__(self, quantities: AnyForm, /) -> AnyForm:
        """Compute the quantities of these rows from those of the fitted cells."""


class Share(NamedTuple):
    """One term of a sum: a quantity in some rows of a result, with a factor for each row."""

    quantity: str
    rows: np.ndarray
    factor: np.ndarray


Evolution: TypeAlias = Callable[
    [pd.DataFrame, np.ndarray, str, float, Mapping[str, Formula]], tuple[list[Share], Remarks]
]
"""A function that moves a quantity to another Q². It takes the table of results, some of its rows,
the quantity's name, the Q² and the assumed functions. It returns the terms whose sum is the
quantity at each row's x and that Q².
"""


@dataclass(frozen=True)
class Drawing:
    """How the papers of a process draw its results, where that is not the usual way."""

    first: tuple[str, ...] = ()
    """The quantities that get a figure, in place of the functions."""
    over: Mapping[str, tuple[str, Callable[[Columns], Column]]] = field(default_factory=dict)
    """For a quantity that is drawn over a known curve: the quotient's name, and that curve."""
    intercept: str | None = None
    """The function at which a separation's line starts, if not the first."""
    stretch: Callable[[Columns], tuple[Column, Column]] | None = None
    """A function from a cell's centre to factors on that line's ordinate and abscissa."""


@dataclass(frozen=True)
class Planning:
    """What the design of an experiment needs to know about a process."""

    observables: Callable[[Columns], Mapping[str, np.ndarray]] | None = None
    """If a run measures one of several observables: the columns of a table that say which."""
    highest_y: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """The highest y as a function of x and Q², where the kinematics end below y = 1."""
    spread: Callable[[Array], Array] = abs
    """The variance of one event, as a function of the measured value's mean."""
    rate: Callable[[Columns], Column | float] | None = None
    """The event rate of photon exchange, over that of a reduced cross section of 1."""


Bounds = Callable[[Columns, tuple[str, ...]], list[Coefficients]]
"""A function from the centres and the extracted names to combinations that are never negative."""


@dataclass(frozen=True, eq=False)
class Process:
    """One kind of measurement. Its callables work on NumPy and on JAX arrays."""

    name: str
    functions: tuple[str, ...]
    coefficients: Callable[[Columns], Coefficients]
    """A function from the points' kinematics to each function's coefficient."""
    needs: tuple[str, ...]
    """The columns that every point must have."""
    default: tuple[str, ...]
    """What is extracted unless the user says otherwise."""
    default_with_both_signs: tuple[str, ...] | None = None
    minor: tuple[Minor, ...] = ()
    """The functions that are allowed for where the defaults leave them out."""
    sign: str | None = None
    """The column, such as the beam charge, that separates functions as y does."""
    needs_sign: tuple[str, ...] = ()
    """The functions whose coefficient needs that column."""
    without_y: tuple[str, ...] = ()
    """The functions whose coefficient does not depend on y. To fit those alone, none is needed."""
    cell_keys: tuple[str, ...] = ("x", "Q2")
    """What the functions depend on. Without x, the points lie at x = 1, and the cells have none."""
    nearly_scales: bool = False
    """Whether the functions depend far less on Q² than F2 does, as ratios do."""
    pools_q2: bool = False
    """Whether they depend so little on Q² that cells which are given in x alone take all Q²."""
    q2_is_lever_arm: bool = False
    """Whether Q² stands for y, and so never tells cells apart by itself."""
    for_no_other: str = ""
    """If values of this process can serve no other built-in one: what they are."""
    unit: str | None = None
    """The unit of the measured value, or None if it has no dimension."""
    conventions: Mapping[str, float] = field(default_factory=dict)
    """The columns that say how a value is defined, as synthetic data have them."""
    changes_sign: tuple[str, ...] = ()
    """Functions that may pass through zero, so that a ratio cannot centre them."""
    derived: tuple[Derived, ...] = ()
    rules: tuple[Rule, ...] = ()
    bounds: Bounds = lambda centre, extracted: []
    """The positivity bounds of the functions."""
    limits: Callable[[Columns], Mapping[str, Column | float]] | None = None
    """A function from the centres to the largest allowed size of some derived quantities."""
    known: tuple[str, ...] = ()
    """Functions that can only be assumed. They reach the callables above as further columns."""
    has_isospin: bool = False
    """Whether the neutron's functions are 2 d − p, so that its points can constrain those."""
    how_to_assume: str = "--extract or --assume"
    """The options that give a result the quantities which it lacks."""
    how_to_separate: str = ""
    """The refusal if no cell separates all of the functions, where the general one would not do."""
    abscissa: Callable[[Columns, str], Column] | None = None
    """The variable of the weight functions by its name, where `sign` cannot give its sign."""
    options: tuple[str, ...] = ()
    """The options that its `correct` reads. Other processes refuse them."""
    axes: Mapping[tuple[str, ...], tuple[str, str]] = field(default_factory=dict)
    """For two functions, the labels of the ordinate and the lever arm that separate them."""
    evolution: Evolution | None = None
    """How an integral moves the quantities to one Q², if not along a line in ln Q²."""
    planning: Planning = field(default_factory=Planning)
    drawing: Drawing = field(default_factory=Drawing)

    @property
    def settling(self) -> dict[str, str]:
        """Each derived quantity that may be assumed, with the function that it settles."""
        return {each.name: each.settles for each in self.derived if each.settles}

    def deriving(self, names: Collection[str]) -> Self:
        """Return a copy that also gives those of ``names`` which need ``--derive``."""
        derived = (d._replace(on_request=False) if d.name in names else d for d in self.derived)
        return dataclasses.replace(self, derived=tuple(derived))

    def bare(self, functions: Sequence[str]) -> "Process":
        """A process with these functions, from which nothing is derived."""
        return Process(self.name, (*functions,), self.coefficients, (), (*functions,))

    def has_both_signs(self, data: Measurements) -> bool:
        """Tell whether the points differ in the column `sign`, as e⁺ and e⁻ beams do."""
        return self.sign in data.points and data.points[self.sign].nunique() > 1

    def stand_ins(
        self, points: pd.DataFrame, quantities: np.ndarray
    ) -> Mapping[str, Column | float]:
        """Return values for the columns that published points, such as those of F2, do not have.

        They are only there to be finite. A published F2 is the reduced cross section at y = 0.
        """
        signs = points.get(str(self.sign), pd.Series()).dropna()
        return {"y": 0.0} | ({self.sign: signs.iloc[0] if len(signs) else 1.0} if self.sign else {})

    def check_kinematics(self, columns: Columns) -> None:
        """Refuse arrays, given from Python, that `coefficients` cannot take."""

    def check(self, data: Measurements, assumed: Collection[str], separating: bool) -> Remarks:
        """Refuse points or assumptions that cannot give a result.

        ``separating`` says that all the usual functions are to be extracted.
        """
        return SILENCE

    def assume(
        self,
        data: Measurements,
        stated: Mapping[str, Assumption],
        resolve: Callable[[Assumption], Curve],
    ) -> dict[str, Curve]:
        """Turn the entries of ``--assume`` into curves, by the function that each fixes."""
        return {name: resolve(each) for name, each in stated.items()}

    def correct(self, model: "PointModel", options: Options) -> "PointModel":
        """Apply the process's own corrections to the points, before they are centred."""
        return model

    def check_cells(
        self, model: "PointModel", points: pd.DataFrame, cell: np.ndarray, uncentred: Problem | None
    ) -> Remarks:
        """Refuse, or warn of, cells that would give a misleading result.

        ``points`` and ``cell`` (N,) describe the rows of the problem. ``uncentred`` is that
        problem, or None if bin centring has moved its points.
        """
        return SILENCE

    def cannot_separate(self, functions: Sequence[str]) -> str:
        """Word the refusal for data in which no cell separates these functions."""
        if self.how_to_separate and len(functions) == len(self.functions):
            return self.how_to_separate
        return (
            f"No cell separates {', '.join(functions)}. That takes as many distinct y, charges or "
            "spin directions in one cell as there are functions: group points with --cells auto, "
            f"or extract fewer, as with '--extract {functions[0]},...'. `bayes-sf inspect` shows "
            "what the data allow."
        )

    def coupling(self, assumed: Mapping[str, Curve], cells: SolvedCells) -> Function | None:
        """Return the map that makes the results agree with an assumption that is computed from
        them, as g2 = WW is from g1. Return None if there is no such assumption.
        """
        return None

    def further_rows(
        self, cells: pd.DataFrame, known: Callable[[pd.DataFrame], Arrays], sources: Sequence[str]
    ) -> tuple[FurtherRows | None, Remarks]:
        """Results that follow from several cells. ``cells`` has a column ``solved``.

        ``known`` evaluates the assumptions, and ``sources`` names the propagated ones.
        """
        return None, SILENCE


@dataclass(frozen=True, eq=False)
class PointModel:
    """N measured points, and the mean of each as ``design · θ + offset``.

    θ holds the K extracted functions at the point's own x and Q². Each other function of the
    process is assumed by the user, taken at its typical size, or zero. The steps of preparation
    hand this record on, and `terms.with_linear_terms` fills in the design and the offset.
    """

    data: Measurements
    process: Process
    functions: tuple[str, ...]
    """The functions to extract."""
    assumed: dict[str, Curve]
    """The curves of ``--assume``. R comes first, if it is there."""
    remarks: Remarks
    typical: tuple[Minor, ...] = ()
    """The minor functions that are assumed by default, at their typical size."""
    design: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(N, K) the coefficients of the extracted functions."""
    offset: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(N,) the part of the mean that is known."""
    uncertainties: tuple[Source, ...] = ()
    """How the errors of the assumptions and of the corrections move the design and the offset."""
    tied: bool = False
    """Whether points of n, d/p and their like constrain the functions of p and d."""

    @property
    def in_quantities(self) -> dict[str, Curve]:
        """The assumed curves on which derived quantities depend, as g1 does on F2."""
        known, every = self.process.known, bool(self.process.settling)
        return {name: each for name, each in self.assumed.items() if every or name in known}

    @property
    def fixed(self) -> list[str]:
        """The process's functions that the assumptions settle."""
        return settled_by(self.process, list(self.assumed))

    def with_remarks(self, remarks: Remarks) -> Self:
        return dataclasses.replace(self, remarks=self.remarks + remarks)

    def with_source(self, name: str, design: np.ndarray, offset: np.ndarray) -> Self:
        """Add an uncertainty whose 1σ shift adds ``design`` (N, K) and ``offset`` (N,).

        It is propagated and not fitted, because the data cannot tell it from the functions.
        """
        source = Source(name, "assumption", offset, fitted=False, design=design)
        return dataclasses.replace(self, uncertainties=(*self.uncertainties, source))

    def with_error(self, name: str, fraction: np.ndarray) -> Self:
        """Add the (N,) relative error of a factor on the data. Data that rise act as a mean that
        falls."""
        return self.with_source(name, -fraction[:, None] * self.design, -fraction * self.offset)


def settled_by(process: Process, assumed: Sequence[str]) -> list[str]:
    """Name the functions that these assumptions fix, as an assumed R fixes FL."""
    settles = {"R": "FL", **process.settling}
    return [settles.get(name, name) for name in assumed if name not in process.known]
