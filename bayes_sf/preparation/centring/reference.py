"""The reference that centring follows, and the user's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.curves import built_in, tables
from bayes_sf.curves.assumed import KnownOptions
from bayes_sf.data import arguments
from bayes_sf.data.arguments import Function, Table
from bayes_sf.data.columns import Arrays
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.physics.world_fits import namespace
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.remarks import SILENCE, Remarks
from bayes_sf.usercode import load_function, names_python

HELP = (
    "The functions that centring follows: a table, FILE.py, or built in, such as NMC95,R1998 or "
    "pdf. By default a fit to the data."
)

Source: TypeAlias = Function | Table
"""A function that returns a dict, a dict of functions, or a table."""


class Reference(NamedTuple):
    values: Callable[[Columns], Column]
    """(R, K) at the columns x and Q2; differentiable by JAX."""
    variations: Callable[[Arrays], list[np.ndarray]]
    """Independent shifts (R, K) of one standard deviation."""
    words: str
    goodness: tuple[float, float] | None = None
    """χ² and its degrees of freedom, if it is a fit."""
    remarks: Remarks = SILENCE


def parse(given: object) -> Source | None:
    if callable(given) or names_python(given):
        return load_function(given, "reference")
    return None if given is None else arguments.table(given, "reference")


def given(
    source: Source,
    unknowns: Unknowns,
    target: str | None,
    options: KnownOptions,
    charge: float | None = None,
) -> Reference:
    """The user's reference, for the points of one target and, in `cc`, of one charge."""
    functions = unknowns.functions
    if (named := _named(source, unknowns, options)) is not None:
        return _from_built_in(named, functions, target, charge)
    spreads: list[tables.Curve | None] = [None] * len(functions)
    if not isinstance(source, str | pd.DataFrame | dict):
        shapes = [tables.from_function(source, "The reference", name) for name in functions]
    elif isinstance(source, dict) and all(map(callable, source.values())):
        if missing := [name for name in functions if name not in source]:
            raise InputError(f"The reference lacks {missing[0]}. Add it.")
        own = [load_function(source[name], name) for name in functions]
        shapes = [tables.from_function(function, "The reference") for function in own]
    else:
        splines = [tables.from_table(source, name) for name in functions]
        shapes, spreads = [each[0] for each in splines], [each[1] for each in splines]

    def values(at: Columns) -> Column:
        labelled = _labelled(at, target)
        return at["x"].__array_namespace__().stack([shape(labelled) for shape in shapes], axis=1)

    def variations(at: Arrays) -> list[np.ndarray]:
        each = zip(spreads, np.eye(len(functions)), strict=True)
        return [np.outer(spread(at), unit) for spread, unit in each if spread]

    return Reference(values, variations, "the given reference")


def _labelled(at: Columns, target: str | None) -> Columns:
    return at if target is None else {**at, "target": np.full(at["x"].shape, target)}


def _named(
    source: Source | None, unknowns: Unknowns, options: KnownOptions
) -> dict[str, built_in.BuiltIn] | None:
    """The built-in functions to follow. FL from R needs F2 too, so one brings the other."""
    functions, process = unknowns.functions, unknowns.process.name
    named = built_in.named_in(source, process, options.pdf)
    if named is None:
        return None
    needed = [name for name in functions if name != "FL" or name in named]
    if len(needed) < len(functions):
        needed += ["F2", "R"]
    usual = {"F2": built_in.look_up("NMC95", "F2", process), "R": built_in.look_up("R1998", "R")}
    named = usual | named
    if missing := [name for name in needed if name not in named]:
        raise InputError(
            f"The reference {source} has no {missing[0]}. Give pdf, a table or FILE.py, or drop "
            "--reference to follow a fit to the data."
        )
    return {name: named[name] for name in needed}


def _from_built_in(
    named: Mapping[str, built_in.BuiltIn],
    functions: tuple[str, ...],
    target: str | None,
    charge: float | None,
) -> Reference:
    def values(at: Columns, moved: str | None = None) -> Column:
        at = _labelled(at, target)
        if charge is not None:
            at = {**at, "charge": np.full(at["x"].shape, charge)}
        each = {name: fit.value(at) for name, fit in named.items()}
        if moved is not None:
            each[moved] = each[moved] + named[moved].error(at)
        each = built_in.with_longitudinal(each, at)
        columns = [each[name] for name in functions]
        return namespace(*columns).stack(columns, axis=1)

    def variations(at: Arrays) -> list[np.ndarray]:
        uncertain = [name for name, fit in named.items() if fit.published]
        return [np.asarray(values(at, name) - values(at)) for name in uncertain]

    words = " and ".join(dict.fromkeys(fit.word for fit in named.values()))
    return Reference(values, variations, words)


def built_in_parts(
    source: Source | None, unknowns: Unknowns, options: KnownOptions
) -> list[built_in.BuiltIn]:
    """The built-in functions that the reference is made of, if any."""
    return list((_named(source, unknowns, options) or {}).values())


def with_slope_errors(reference: Reference, errors: Mapping[str, float]) -> Reference:
    """Add, for each function, an uncertainty on d ln F / d ln x and on d ln F / d ln Q²."""

    def variations(at: Arrays) -> list[np.ndarray]:
        values = np.asarray(reference.values(at))
        return reference.variations(at) + [
            values * unit * error * np.log(at[key] / at[f"{key} centre"])[:, None]
            for key, error in errors.items()
            for unit in np.eye(values.shape[1])
        ]

    return reference._replace(variations=variations)


def described(references: Sequence[Reference]) -> str:
    """One phrase for the references of all the cells."""
    fits = [each.goodness for each in references if each.goodness is not None]
    if not fits:
        return references[0].words
    chi2, ndf = np.sum(fits, axis=0)
    return f"{references[0].words} (χ²/ndf = {chi2:.0f}/{ndf:.0f})"
