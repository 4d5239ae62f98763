"""What a process is: a measured value as known coefficients times named functions.

A plain process is an instance of `Process`. One that needs steps or results of its own overrides
the methods, which generic code calls without knowing which process it has.

The pieces that a process is put together from.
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


class Derived(NamedTuple):
    """A linear combination of one cell's functions, the ratio of two, or the root of either."""

    name: str
    needs: tuple[str, ...]
    """The functions that must be extracted, and the `Process.known` that must be assumed."""
    numerator: Callable[[Columns], Coefficients]
    """From the cells' centres."""
    denominator: Callable[[Columns], Coefficients] | None = None
    settles: str | None = None
    """If the quantity may be assumed: the function that then follows from the others."""
    on_request: bool = False
    """Whether it takes ``--derive``."""
    root: bool = False
    """Whether the combination or the ratio is the quantity's square."""


class Minor(NamedTuple):
    """A function that contributes little, and is known roughly as a multiple of a leading one."""

    name: str
    leading: str
    size: Callable[[Arrays], tuple[np.ndarray, np.ndarray]]
    """From the kinematics to that multiple and its error, which spans its physical range."""
    words: str
    """How notes describe that."""
    extractable: bool = False
    """Whether it is extracted, and not assumed, from data that separate it."""


class Terms(NamedTuple):
    """Each point's mean as ``design · θ + offset``, with the assumptions in it."""

    design: np.ndarray
    """(N, K)"""
    offset: np.ndarray
    """(N,)"""
    sources: tuple[Source, ...] = ()
    """The uncertainties of those assumptions, and of corrections."""


class Term(NamedTuple):
    """``factor × x^power × quantity``, in an integrand."""

    quantity: str
    power: float
    factor: float = 1.0
    target: str | None = None
    """By default, each target in turn."""


class Rule(NamedTuple):
    """A sum rule, or any other sum of terms to integrate over x."""

    name: str
    power: float
    """As the output states it."""
    terms: tuple[Term, ...]
    meaning: str = ""
    tests: str | None = None
    """The quantity that must be measured, not assumed, for the rule to say anything."""


class SolvedCells(NamedTuple):
    """B cells, as a `Process.coupling` sees them."""

    at: Arrays
    error: np.ndarray
    """(B,) of the first function, from each cell's own points alone; infinite if it has none."""
    response: Mapping[str, np.ndarray]
    """(rows, A) how each column of the result follows the A propagated sources."""
    places: Mapping[str, np.ndarray]
    """Where the sources of each assumed function stand among those."""


class FurtherRows(Protocol):
    """Rows of a result that are derived from others."""

    @property
    def centres(self) -> pd.DataFrame: ...

    def __call__(self, quantities: AnyForm, /) -> AnyForm:
        """Their quantities, from those of the cells."""


class Share(NamedTuple):
    """A quantity in some rows of a result, each with a factor."""

    quantity: str
    rows: np.ndarray
    factor: np.ndarray


Evolution: TypeAlias = Callable[
    [pd.DataFrame, np.ndarray, str, float, Mapping[str, Formula]], tuple[list[Share], Remarks]
]
"""From the results, some rows, a quantity, a Q² and the assumed functions, to the terms whose sum
is that quantity at each row's x and that Q²."""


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
    """From a cell's centre to factors on that line's ordinate and on its lever arm."""


@dataclass(frozen=True)
class Planning:
    """What the design of an experiment needs to know about a process."""

    observables: Callable[[Columns], Mapping[str, np.ndarray]] | None = None
    """If a run measures one of several observables: the columns of a table that say which."""
    highest_y: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """Of x and Q², where the kinematics end below y = 1."""
    spread: Callable[[Array], Array] = abs
    """From the mean to the variance of one count."""
    rate: Callable[[Columns], Column | float] | None = None
    """The events over those of a reduced cross section of 1, for photon exchange."""


OWN = "own"
"""The name of a process that the user gives."""
Bounds = Callable[[Columns, tuple[str, ...]], list[Coefficients]]


def _no_bounds(centre: Columns, extracted: tuple[str, ...]) -> list[Coefficients]:
    return []


@dataclass(frozen=True, eq=False)
class Process:
    """One kind of measurement. Its callables work on NumPy and on JAX arrays."""

    name: str
    functions: tuple[str, ...]
    coefficients: Callable[[Columns], Coefficients]
    """From the points' kinematics to each function's coefficient."""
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
    cell_keys: tuple[str, ...] = ("x", "Q2")
    """What the functions depend on. Without x, the points lie at x = 1, and the cells have none."""
    nearly_scales: bool = False
    """Whether they depend far less on Q² than F2 does, as ratios of two functions do."""
    pools_q2: bool = False
    """Whether they depend so little on Q² that cells which are given in x alone take all Q²."""
    q2_is_lever_arm: bool = False
    """Whether Q² stands for y, and so never tells cells apart by itself."""
    for_no_other: str = ""
    """If values of this process can serve no other built-in one: what they are."""
    unit: str | None = None
    """Of the measured value; None if it has no dimension."""
    conventions: Mapping[str, float] = field(default_factory=dict)
    """The columns that say how a value is defined, as synthetic data have them."""
    changes_sign: tuple[str, ...] = ()
    """Functions that may pass through zero, so that a ratio cannot centre them."""
    derived: tuple[Derived, ...] = ()
    rules: tuple[Rule, ...] = ()
    bounds: Bounds = _no_bounds
    """From the centres and the extracted names to combinations that cannot be negative."""
    limits: Callable[[Columns], Mapping[str, Column | float]] | None = None
    """From the centres to the largest size of some derived quantities, in place of `bounds`."""
    known: tuple[str, ...] = ()
    """Functions that can only be assumed. They reach the callables above as further columns."""
    how_to_assume: str = "--extract or --assume"
    """The options that give a result the quantities which it lacks."""
    abscissa: Callable[[Columns, str], Column] | None = None
    """From the points and a variable's name to that of the weights, where `sign` cannot tell."""
    options: tuple[str, ...] = ()
    """Those of its own `correct`, which other processes refuse."""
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
        """The process that also gives those of these quantities which come on request."""
        derived = (d._replace(on_request=False) if d.name in names else d for d in self.derived)
        return dataclasses.replace(self, derived=tuple(derived))

    def bare(self, functions: Sequence[str]) -> "Process":
        """A process with these functions, from which nothing is derived."""
        return Process(self.name, (*functions,), self.coefficients, (), (*functions,))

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
        return {name: resolve(each) for name, each in stated.items()}

    def correct(self, prepared: "Prepared", options: Options) -> "Prepared":
        """The process's own steps, between the linear terms and the cells."""
        return prepared

    def check_cells(self, points: pd.DataFrame, cell: np.ndarray, fixed: Sequence[str]) -> Remarks:
        """``fixed`` names the functions that are not extracted."""
        return SILENCE

    def check_lever_arms(self, points: pd.DataFrame, problem: Problem, centred: bool) -> Remarks:
        """Whether anything else within the cells could pass for a function."""
        return SILENCE

    def cannot_separate(self, functions: Sequence[str]) -> str:
        return (
            f"No cell separates {', '.join(functions)}. That takes as many distinct y, charges or "
            "spin directions in one cell as there are functions: group points with --cells auto, "
            f"or extract fewer, as with '--extract {functions[0]},...'. `bayes-sf inspect` shows "
            "what the data allow."
        )

    def coupling(self, assumed: Mapping[str, Curve], cells: SolvedCells) -> Function | None:
        """If an assumption follows from the fitted functions: the map that makes them agree."""
        return None

    def further_rows(
        self, cells: pd.DataFrame, known: Callable[[pd.DataFrame], Arrays], sources: Sequence[str]
    ) -> tuple[FurtherRows | None, Remarks]:
        """Results that follow from several cells. ``cells`` has a column ``solved``.

        ``known`` evaluates the assumptions, and ``sources`` names the propagated ones.
        """
        return None, SILENCE


class Unknowns(NamedTuple):
    """Which functions of a process are extracted, and which are assumed. The rest are zero."""

    process: Process
    functions: tuple[str, ...]
    """Those to extract."""
    assumed: dict[str, Curve]
    """R comes first, if it is there."""
    remarks: Remarks
    typical: tuple[Minor, ...] = ()
    """The minor functions that are assumed by default, at their typical size."""

    @property
    def in_quantities(self) -> dict[str, Curve]:
        """The assumptions that derived quantities depend on."""
        known, every = self.process.known, bool(self.process.settling)
        return {name: each for name, each in self.assumed.items() if every or name in known}

    @property
    def fixed(self) -> list[str]:
        """The process's functions that the assumptions settle."""
        return settled_by(self.process, list(self.assumed))


def settled_by(process: Process, assumed: Sequence[str]) -> list[str]:
    settles = {"R": "FL", **process.settling}
    return [settles.get(name, name) for name in assumed if name not in process.known]


class Prepared(NamedTuple):
    """What a process's own steps work on."""

    data: Measurements
    unknowns: Unknowns
    terms: Terms
