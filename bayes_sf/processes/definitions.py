"""The pieces that a process is put together from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from bayes_sf.curves.curve import Formula
from bayes_sf.data.columns import Arrays
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.remarks import Remarks
from bayes_sf.sources import Source
from bayes_sf.uncertain.base import Uncertain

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
