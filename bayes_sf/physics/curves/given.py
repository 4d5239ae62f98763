"""From what the user gave to curves. Every option that takes a curve comes through here.

`parse` checks the type of an option's value and loads any code, before the data are known.
`to_curves` later makes a `Curve` for each function that is wanted. A constant, a power law, code
and a table become curves in this file, and JAX can differentiate them. Words such as R1998 lead to
`built_in`, LHAPDF sets to `structure_sets`, and saved results to `results.as_curves`.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeAlias, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_sf import usercode
from bayes_sf.array_checks import is_concrete
from bayes_sf.data import lhapdf, names, numbers, public
from bayes_sf.data import text as text_module
from bayes_sf.data.reading import read_columns
from bayes_sf.files import is_result, is_saved
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.curves import built_in
from bayes_sf.physics.curves.curve import (
    Curve,
    Curves,
    Formula,
    Range,
    Region,
    combined,
    kinematics,
    outside_faults,
    places,
)
from bayes_sf.physics.curves.structure_sets import StructureSet
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.physics.partons import PartonSet
from bayes_sf.usercode import Function, Table, UserValue, call_by_name, load_function, names_python

if TYPE_CHECKING:
    from bayes_sf.results.result import AnyResult

PDF = "pdf"
_NAME = "\0"
"""Stands for a function's name in a message that is worded before the name is known."""


@dataclass(frozen=True)
class PowerLaw:
    """C x^α (1 − x)^β (Q²/GeV²)^γ."""

    C: float
    alpha: float
    beta: float
    gamma: float = 0.0

    def __call__(self, x: Column, Q2: Column | float = 1.0) -> Column:
        return self.C * x**self.alpha * (1 - x) ** self.beta * Q2**self.gamma


def constant(value: float | Column) -> Formula:
    """Make the formula of a constant, which may be a number that JAX traces."""
    return lambda at: value * np.ones(at["x"].shape)


def from_function(function: Function, what: str, name: str | None = None) -> Formula:
    """Make a formula of the user's code. With ``name``, that may return a dict of several."""
    return lambda at: checked(call_by_name(function, at, what), at, what, name)


def checked(result: UserValue, at: Columns, what: str, name: str | None) -> Column:
    """Take the (n,) function ``name`` from what the user's code returned, and check it."""
    if isinstance(result, Mapping):
        if name not in result:
            raise InputError(f"{what} returns no {name}. Add it to the dict.")
        result = result[name]
    if np.shape(result) not in ((), at["x"].shape):
        raise InputError(f"{what} must return one number for each point.")
    if is_concrete(result) and not np.isfinite(result).all():
        x = np.asarray(at["x"])[np.argmin(np.isfinite(result))]
        raise InputError(f"{what} is not finite at x = {x:g}. Correct it, or cut the point.")
    return result * np.ones(at["x"].shape)


def from_table(source: Table, name: str, *, or_error: bool) -> Curve | None:
    """Interpolate the column ``name`` of a table, with its ``_err`` column as one source.

    Return None if it has no such column. With ``or_error``, a column ``error`` can stand for
    ``_err``.
    """
    nameless = ["error"] if or_error else []
    file, columns = read_columns(source, ["x", "Q2", name, f"{name}_err", *nameless])
    values = columns.get(name)
    if values is None or "x" not in columns:
        return None
    text_module.check("points in a dense covariance", len(values), file)
    axes: dict[str, np.ndarray] = {key: columns[key] for key in ("x", "Q2") if key in columns}
    errors = columns.get(f"{name}_err", columns.get("error"))
    sources = () if errors is None else (_spline(file, axes, errors),)
    valid = Range(**{key: (float(axis.min()), float(axis.max())) for key, axis in axes.items()})
    words = file if isinstance(source, str) else "a table"
    curve = Curve(words, _spline(file, axes, values), sources).refusing_outside(valid)
    if "Q2" not in axes:
        return curve
    region = Region.of(axes["x"], axes["Q2"])
    return curve.failing(lambda at: outside_faults(words, at, ~region.holds(*places(at))))


def _spline(file: str, axes: dict[str, np.ndarray], values: np.ndarray) -> Formula:
    """Interpolate scattered points by the cubic polyharmonic spline in ln x and ln Q².

    That is Σ wᵢ |u − uᵢ|³ plus a linear term, with u scaled to the unit square. It is written out,
    and not SciPy's, so that JAX can differentiate it.
    """
    if any((axis <= 0).any() for axis in axes.values()):
        raise InputError(f"{file}: x and Q2 must be positive.")
    logs = {key: np.log(axis) for key, axis in axes.items()}
    varying = [key for key, log in logs.items() if np.ptp(log) > 0]

    def scaled(at: Columns, xp: ModuleType) -> Column:
        columns = [(xp.log(at[key]) - logs[key].min()) / np.ptp(logs[key]) for key in varying]
        return xp.stack([xp.ones_like(at["x"]), *columns], axis=1)

    def kernel(points: Column) -> Column:
        squares = [(points[:, None, i] - knots[:, i]) ** 2 for i in range(knots.shape[1])]
        return sum(squares[1:], squares[0]) ** 1.5

    knots = scaled(axes, np)
    size = knots.shape[1]
    if len(np.unique(knots, axis=0)) < len(knots) or np.linalg.matrix_rank(knots) < size:
        raise InputError(f"{file}: its points repeat or lie on one line. Give a grid in x and Q2.")
    system = np.block([[kernel(knots), knots], [knots.T, np.zeros((size, size))]])
    weights = np.linalg.solve(system, np.append(values, np.zeros(size)))

    def curve(at: Columns) -> Column:
        if "Q2" in axes:
            kinematics(file, at)
        xp: ModuleType = np if is_concrete(*at.values()) else jnp
        points, step = scaled(at, xp), 4096
        parts = [points[i : i + step] for i in range(0, len(points), step)]
        return xp.concatenate([kernel(p) @ weights[:-size] + p @ weights[-size:] for p in parts])

    return curve


@runtime_checkable
class HasCurves(Protocol):
    """An object of a higher layer, such as a result, that serves as a curve."""

    def curves(self, process: str) -> Curves:
        """Return its functions as curves, as far as they can serve this process."""


@dataclass(frozen=True)
class Several:
    """The entries of a repeated option, each with its function's name or with an empty one."""

    entries: list[tuple[str, object]]


Given: TypeAlias = float | jax.Array | Function | Table | Curve | HasCurves | Several
"""Text is a number, a word, a path, a set's name, or several as in ``F2=NMC95,R=r.csv``. A dict is
a table if it has the key x. Otherwise it holds any of these, or [C, α, β, γ], for each function."""


class Use(NamedTuple):
    """What the curves are wanted for."""

    what: str
    """How messages name them, such as "The reference"."""
    functions: tuple[str, ...]
    process: str = "nc"
    pdf: PartonSet | None = None
    uncertainty: Literal["whole", "shape", "none"] = "whole"
    """How much of it is needed. Centring needs that of the shape, and a truth needs none."""
    some: bool = False
    """Whether functions may be missing. Then each that is given must say its name."""
    fill: bool = False
    """Whether built-in words bring NMC95 and R1998 for what they leave out."""


class _Supply(NamedTuple):
    """The functions that one value of an option can supply. Only those asked for are made."""

    find: Callable[[str], Curve | None]
    lacks: str
    """The message for a function that it does not hold, with `_NAME` in place of its name."""
    named: tuple[str, ...] = ()
    """The functions that the user named, each of which should be put to use."""


def parse(given: object, option: str, default_name: str | None = None) -> Given:
    """Check the type, and run a ``FILE.py`` for its function ``default_name``."""
    if isinstance(given, os.PathLike):
        given = os.fspath(given)
    given = public.local(given)
    if isinstance(given, Curve | HasCurves):
        return given
    if not isinstance(given, str) and (held := opened(given)):
        return held
    if callable(given) or (names_python(given) and not is_list(given)):
        return load_function(given, default_name or option)
    if isinstance(given, jax.core.Tracer) and not given.shape:
        return given
    if isinstance(given, str) and numbers.looks_numeric(given):
        if "," in given:
            raise InputError(f"--{option}: write {given!r} with a decimal point.")
        return numbers.number(given, f"--{option}")
    if isinstance(given, int | float | np.number | np.ndarray | jax.Array) and not np.ndim(given):
        return numbers.number(str(given), f"--{option}")
    if isinstance(given, list | tuple):
        if len(given) in (3, 4) and all(isinstance(each, int | float) for each in given):
            return PowerLaw(*given)
        raise InputError(
            f"The {option} of {default_name or 'a function'} is {given!r}. Give a number, "
            "[C, alpha, beta] or [C, alpha, beta, gamma]."
        )
    return usercode.table(given, option)


def opened(item: object) -> HasCurves | None:
    """Return the curves of a result or of its file, and None for anything else."""
    if not (is_result(item) or is_saved(item)):
        return None
    # Results are built on curves, so this import cannot stand at the top.
    from bayes_sf.results import as_curves

    return as_curves.opened(cast("str | AnyResult", item))


def together(entries: Sequence[object], option: str) -> Given:
    """Join the entries of a repeated option: curves, lists of them, and pairs with a name."""
    if len(entries) == 1 and not isinstance(entries[0], tuple):
        return parse(entries[0], option)
    parts: list[tuple[str, object]] = []
    for entry in entries:
        if is_list(entry):
            parts += _split(str(entry))
        else:
            parts.append((str(entry[0]), entry[1]) if isinstance(entry, tuple) else ("", entry))
    return Several(parts)


def in_card(text: str, folder: Path) -> str:
    """Resolve the paths in a curve's text against the card's folder. Words and sets' names stay."""
    if is_list(text) and not os.path.exists(folder / text):
        return ",".join(
            f"{name}{'=' * bool(name)}{in_card(entry, folder)}" for name, entry in _split(text)
        )
    path, beside = Path(text), folder / text
    if os.path.isfile(beside):
        return str(beside)
    if numbers.looks_numeric(text) or is_word(text):
        return text
    is_name = len(path.parts) == 1 + path.name.isdecimal() and not os.path.exists(
        folder / path.parts[0]
    )
    return text if is_name and (not path.suffix or lhapdf.find(text)) else str(beside)


def to_curves(given: Given, use: Use, at: Columns | None = None) -> dict[str, Curve]:
    """A curve for each of ``use.functions``. FL follows from F2 and R, and R from F2 and FL.

    The user's code is called at the points ``at``, to see which functions it returns. Without
    them it is trusted to return all.
    """
    supply = _supply(given, use, at)
    find, curves = cache(supply.find), {}
    for name in use.functions:
        if curve := find(name) or _derived(name, find):
            curves[name] = curve
        elif not use.some:
            raise InputError(supply.lacks.replace(_NAME, name))
    for name in supply.named if use.some else ():
        if name != "R" or "R" in use.functions or "FL" not in use.functions:
            choose(name, use.functions, f"function of {use.process}")
        elif "FL" not in curves:
            raise InputError("R gives FL only together with F2. Name both, as in NMC95,R1998.")
    return curves


def _derived(name: str, find: Callable[[str], Curve | None]) -> Curve | None:
    """Make FL from F2 and R, or R from F2 and FL, if ``find`` has those."""
    if name not in ("R", "FL"):
        return None
    partner, formula = ("R", built_in.longitudinal) if name == "FL" else ("FL", built_in.ratio)
    other = find(partner)
    return combined(formula, f2, other) if other and (f2 := find("F2")) else None


def _supply(given: Given, use: Use, at: Columns | None) -> _Supply:
    """Recognize the kind of ``given``, and return what it can supply."""
    if isinstance(given, Several):
        return _of_entries(given.entries, use, at)
    if isinstance(given, HasCurves):
        held = given.curves(use.process)
        if use.uncertainty == "none":
            held = {name: curve.replace(sources=()) for name, curve in held.items()}
        return _Supply(held.get, f"{use.what}: the result has {', '.join(held)}, but no {_NAME}.")
    if isinstance(given, str):
        return _of_text(given, use, at)
    if isinstance(given, dict) and all(names.understand(str(key)).role != "x" for key in given):
        return _of_entries([(str(key), entry) for key, entry in given.items()], use, at)
    if isinstance(given, dict | pd.DataFrame):
        return _of_table(given, use)
    if callable(given):
        return _of_code(given, use, at)
    words = f"{given:g}" if isinstance(given, float) else "a traced number"
    curve = given if isinstance(given, Curve) else Curve(words, constant(given))
    if use.some:
        raise InputError(f"{use.what} does not say which function it is. Write NAME={curve.words}.")
    return _Supply(lambda name: curve, "")


def is_word(text: object) -> bool:
    """Tell whether the text names a built-in curve. A file of that name comes first."""
    words = (*built_in.FITS, built_in.DIPOLE, PDF)
    return isinstance(text, str) and text.lower() in words and not os.path.isfile(text)


def is_list(text: object) -> bool:
    """Tell whether the text lists several curves, as ``NMC95,R=r.csv`` does, and is no file."""
    if not isinstance(text, str) or not ("=" in text or "," in text):
        return False
    return not (os.path.exists(text) or os.path.isfile(text.rpartition(":")[0]))


def _split(text: str) -> list[tuple[str, str]]:
    """The name, which may be empty, and the curve of each part of ``NMC95,R=r.csv``."""
    parts = (part.rpartition("=") for part in text.split(","))
    return [(name.strip(), entry.strip()) for name, _, entry in parts]


def _of_text(text: str, use: Use, at: Columns | None) -> _Supply:
    if is_word(text):
        if text.lower() == built_in.DIPOLE:
            own = built_in.DIPOLES
            return _Supply(own.get, f"dipole gives {', '.join(own)}, but no {_NAME}.")
        if use.fill:
            return _of_entries([("", text)], use, at)
        return _of_partons(use) if text.lower() == PDF else _of_fit(text, use)
    if is_list(text):
        return _of_entries(list(_split(text)), use, at)
    if held := opened(text):
        return _supply(held, use, at)
    if place := lhapdf.find(text):
        its = StructureSet(place, use.process, with_sources=use.uncertainty != "none")
        lacks = f"{its.name} has no {_NAME} of {use.process}. Give another curve for it."
        # R hardly depends on the target, and the built-in fits of it ignore the target altogether.
        return _Supply(partial(its.curve, any_target=use.functions == ("R",)), lacks)
    if not os.path.exists(text):
        words = [*(curve.words for _, curve in built_in.FITS.values()), built_in.DIPOLE, PDF]
        raise InputError(
            f"{text}: no such file, and no LHAPDF set of that name in LHAPDF_DATA_PATH."
            f"{did_you_mean(text, words)} The built-in curves are {', '.join(words)}."
        )
    return _of_table(text, use)


def _of_fit(word: str, use: Use) -> _Supply:
    function, curve = built_in.FITS[word.lower()]
    if function == "F2" and use.process == "neutrino" and use.uncertainty != "shape":
        raise InputError(
            f"{curve.words} is the F2 of charged leptons, about 5/18 of that of neutrinos. Give "
            "pdf in its place, with --pdf."
        )
    lacks = f"{curve.words} is a fit of {function}, not of {_NAME}. Write {function}={curve.words}."
    return _Supply(lambda name: curve if name.upper() == function else None, lacks, (function,))


def _of_partons(use: Use) -> _Supply:
    if use.process not in built_in.FUNCTIONS:
        raise InputError(
            f"pdf gives the functions of nc, cc and neutrino, not those of {use.process}. Give a "
            "table or FILE.py."
        )
    functions = built_in.FUNCTIONS[use.process]

    def find(name: str) -> Curve | None:
        if name == "R" and not use.some:
            raise InputError(
                "R is zero at leading order, so pdf has none. Give R=R1998 or R=R1990."
            )
        if name not in functions:
            return None
        pdf = built_in.required(use.pdf, "The word pdf")
        curve = built_in.leading_order(pdf, use.process, name)
        if use.uncertainty == "shape":
            curve = curve.refusing_faults()
        return curve if use.uncertainty == "whole" else curve.replace(sources=())

    return _Supply(find, f"pdf gives {', '.join(functions)}, but no {_NAME}.")


def _of_table(table: Table, use: Use) -> _Supply:
    file = table if isinstance(table, str) else "The table"
    return _Supply(
        lambda name: from_table(table, name, or_error=not use.some and name in use.functions),
        f"{file} needs the columns x and {_NAME}, and may have Q2 and {_NAME}_err.",
    )


def _of_code(function: Function, use: Use, at: Columns | None) -> _Supply:
    words = getattr(function, "__name__", str(function))
    first = None if at is None else call_by_name(function, at, use.what)
    if use.some and at is not None and not isinstance(first, Mapping):
        raise InputError(f"{use.what} must return a dict from each function's name to its values.")
    keys = {_spelled(key, use): key for key in first} if isinstance(first, Mapping) else None

    def find(name: str) -> Curve | None:
        if keys is not None and name not in keys:
            return None
        key = name if keys is None else keys[name]

        def values(points: Columns) -> Column:
            result = first if points is at else call_by_name(function, points, use.what)
            return checked(result, points, use.what, key)

        return Curve(words, values)

    return _Supply(find, f"{use.what} returns no {_NAME}. Add it to the dict.", tuple(keys or ()))


def _spelled(name: str, use: Use) -> str:
    """Return a function's name as the process spells it, whatever its letter case."""
    known = (*use.functions, "F2", "FL", "R")
    return name if name in known else {k.lower(): k for k in known[::-1]}.get(name.lower(), name)


def _of_entries(entries: list[tuple[str, object]], use: Use, at: Columns | None) -> _Supply:
    """Combine several entries. One without a name supplies its own function if it is a built-in
    fit, and otherwise all that the others do not.
    """
    named: dict[str, object] = {}
    rest: _Supply | None = None
    fill, use = use.fill, use._replace(fill=False)
    for name, entry in entries:
        if not name and is_word(entry) and str(entry).lower() in built_in.FITS:
            name = built_in.FITS[str(entry).lower()][0]
        name = _spelled(name, use)
        if not name and rest is None:
            rest = _supply(parse(entry, "curve"), use, at)
        elif not name or name in named or {name, *named} >= {"R", "FL"}:
            raise InputError(f"{use.what} names one function twice (R fixes FL). Keep one of them.")
        else:
            named[name] = entry
    if fill and rest is None and all(is_word(entry) for _, entry in entries):
        named = {"F2": "NMC95", **({} if "FL" in named else {"R": "R1998"}), **named}

    def find(name: str) -> Curve | None:
        if name in named:
            one = use._replace(what=f"{use.what} of {name}", functions=(name,), some=False)
            return to_curves(parse(named[name], "curve", name), one)[name]
        settled = name in ("R", "FL") and named.keys() & {"R", "FL"}
        return None if settled or rest is None else rest.find(name)

    lacks = f"{use.what} lacks {_NAME}. Add it, as a table, FILE.py, an LHAPDF set or pdf."
    return _Supply(find, lacks, tuple(named))
