"""What a process is: a measured value as known coefficients times named functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bayes_sf.physics.kinematics import Column, Columns, gamma2

Coefficients = Mapping[str, Column | float]
"""A linear combination: the factor of each function, by its name."""
Bounds = Callable[[Columns, tuple[str, ...]], list[Coefficients]]

CONSTANT = "1"
"""In a numerator, the key of the term that multiplies no function."""


class Derived(NamedTuple):
    """A linear combination of one cell's functions, or the ratio of two."""

    name: str
    needs: tuple[str, ...]
    """The functions that must be extracted, and the `Process.known` that must be assumed."""
    numerator: Callable[[Columns], Coefficients]
    """From the cells' centres."""
    denominator: Callable[[Columns], Coefficients] | None = None
    settles: str | None = None
    """If the quantity may be assumed: the function that then follows from the others."""


def _no_bounds(centre: Columns, extracted: tuple[str, ...]) -> list[Coefficients]:
    return []


@dataclass(frozen=True)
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
    sign: str | None = None
    """The column, such as the beam charge, that separates functions as y does."""
    needs_sign: tuple[str, ...] = ()
    """The functions whose coefficient needs that column."""
    cell_keys: tuple[str, ...] = ("x", "Q2")
    """What the functions depend on."""
    unit: str | None = None
    """Of the measured value; None if it has no dimension."""
    changes_sign: tuple[str, ...] = ()
    """Functions that may pass through zero, so that a ratio cannot centre them."""
    derived: tuple[Derived, ...] = ()
    bounds: Bounds = _no_bounds
    """From the centres and the extracted names to combinations that cannot be negative."""
    known: tuple[str, ...] = ()
    """Functions that can only be assumed. They reach the callables above as further columns."""
    abscissa: Callable[[Columns, str], Column] | None = None
    """From the points and a variable's name to that of the weights, where `sign` cannot tell."""
    limits: Callable[[Columns], Mapping[str, Column | float]] | None = None
    """From the centres to the largest size of some derived quantities, in place of `bounds`."""

    @property
    def ties(self) -> dict[str, str]:
        """Each derived quantity that may be assumed, with the function that it settles."""
        return {each.name: each.settles for each in self.derived if each.settles}


def longitudinal_bounds(total: str, longitudinal: str) -> Bounds:
    """0 ≤ FL ≤ (1 + γ²) F2 under the given names, for whichever of the two are extracted."""

    def bounds(centre: Columns, extracted: tuple[str, ...]) -> list[Coefficients]:
        if total in extracted and longitudinal in extracted:
            limit = 1 + gamma2(centre["x"], centre["Q2"])
            return [{longitudinal: 1.0}, {total: limit, longitudinal: -1.0}]
        return [{name: 1.0} for name in (total, longitudinal) if name in extracted]

    return bounds


def _transverse(centre: Columns) -> Coefficients:
    """2x F1 = (1 + γ²) F2 − FL."""
    return {"F2": 1 + gamma2(centre["x"], centre["Q2"]), "FL": -1.0}


R = Derived("R", ("F2", "FL"), lambda centre: {"FL": 1.0}, _transverse)
"""R = σL / σT = FL / (2x F1)."""
