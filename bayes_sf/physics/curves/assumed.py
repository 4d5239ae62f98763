"""Functions that are assumed: any curve, with its own uncertainty or a stated one.

True functions, for synthetic data, studies and designs.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from bayes_sf.data import numbers
from bayes_sf.data.lhapdf import read_set
from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import SILENCE, InputError, Remarks
from bayes_sf.options import PATH, Options, items, parsed
from bayes_sf.physics.curves import given as curves
from bayes_sf.physics.curves.curve import Curve, Curves, widened
from bayes_sf.physics.curves.given import Given, PowerLaw, Use, in_card, parse, to_curves
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.physics.partons import PartonSet
from bayes_sf.usercode import Function, Table, names_python

_PLUS_MINUS = re.compile(r"\+/?-|±")


class Uncertainty(NamedTuple):
    size: float
    relative: bool
    words: str


class Assumption(NamedTuple):
    """One entry of ``--assume``."""

    name: str
    source: Given
    words: str
    """How notes name the source."""
    uncertainty: Uncertainty | None


def _assumptions(entries: tuple[object, ...]) -> tuple[Assumption, ...]:
    return tuple(map(_assumption, entries))


def _assumption(entry: object) -> Assumption:
    pair = entry.split("=", 1) if isinstance(entry, str) else entry
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"--assume {entry!r} is not of the form NAME=VALUE+-ERROR.")
    name, given = str(pair[0]).strip(), pair[1]
    if isinstance(given, str):
        given = [part.strip() for part in _PLUS_MINUS.split(given, maxsplit=1)]
    is_pair = isinstance(given, list | tuple) and len(given) in (1, 2)
    written, error, *_ = (*given, None) if is_pair else (given, None)
    uncertainty = None if error is None else _uncertainty(name, str(error).strip())
    source = parse(written, "assume", name)
    if isinstance(source, str) and numbers.looks_numeric(source):
        if "," in source:
            raise InputError(f"--assume {name}: write {source!r} with a decimal point.")
        source = numbers.number(source, f"--assume {name}")
    is_text = isinstance(written, str | os.PathLike) or isinstance(source, float)
    words = str(written) if is_text else getattr(written, "__name__", "the given curve")
    return Assumption(name, source, words, uncertainty)


def _uncertainty(name: str, text: str) -> Uncertainty:
    size = numbers.number(text.removesuffix("%"), f"--assume {name}, the uncertainty")
    if size < 0 or "," in text:
        raise _one_uncertainty(name)
    relative = text.endswith("%")
    return Uncertainty(size / 100 if relative else size, relative, text)


def _one_uncertainty(name: str) -> InputError:
    return InputError(f"--assume {name}: give one positive uncertainty, like 0.05 or 10%.")


def _in_card(entry: str, folder: Path) -> str:
    name, equals, given = entry.partition("=")
    source = _PLUS_MINUS.split(given)[0]
    if not equals or numbers.looks_numeric(source):
        return entry
    return f"{name}={in_card(source.strip(), folder)}{given[len(source) :]}"


def _parton_set(given: object) -> PartonSet | None:
    if given is None:
        return None
    if not isinstance(given, str):
        raise InputError(f"--pdf is {given!r}. Give the folder of an LHAPDF set.")
    return read_set(given)


class KnownOptions(Options):
    """Process and cells"""

    assume = items(
        _assumptions,
        "A function that is not extracted: 'R=0.18+-0.05', 'FL=TABLE', 'FL=FILE.py', or built in: "
        "R=R1990, R=R1998, F2=NMC95, F2=SMC98, dxF3=pdf. A saved result or an LHAPDF "
        "structure-function set serves too. Repeatable.",
        "str | Sequence[object] | Mapping[str, object]",
        _in_card,
    )
    pdf = parsed(
        _parton_set,
        "An LHAPDF set's folder or name, or SET/MEMBER, for the word pdf in --assume, --reference "
        "and --truth, and for --isoscalar and --radiative.",
        PATH,
        locate=in_card,
    )


def resolve(assumption: Assumption, options: KnownOptions, process: str = "nc") -> Curve:
    """``assumption.name`` has the spelling of the process, which also says what ``pdf`` means."""
    name, source, words, stated = assumption
    use = Use(f"--assume {name}", (name,), process, options.pdf)
    known = to_curves(source, use if stated is None else use._replace(uncertainty="none"))[name]
    if isinstance(source, float) or (callable(source) and names_python(words)):
        known = known.replace(words=words)
    if stated is None:
        own_error = " with its errors" if known.fitted else " with its uncertainty"
        cure = f"Or state its uncertainty at these points, as in --assume {name}=…+-30%."
        known = known.refusing_faults(cure)
        known = known.replace(words=known.words + own_error * bool(known.sources))
    elif stated.size and known.sources and known.fitted:
        raise _one_uncertainty(name)
    else:
        known = _with_uncertainty(known, stated)
    if name != "F2":
        return known
    # No stated uncertainty excuses this fault.
    return known.saying(Curve(words, known.values).never_negative(name).refusing_faults().remarks)


def _with_uncertainty(known: Curve, stated: Uncertainty) -> Curve:
    if stated.size == 0:
        return known.replace(sources=(), words=f"{known.words}, taken as exact")
    scale = known.values if stated.relative else curves.constant(1.0)

    def shift(at: Columns) -> Column:
        size = stated.size * scale(at)
        return size if known.extrapolation is None else widened(size, known.extrapolation(at))

    return known.replace(sources=(shift,), words=f"{known.words} ± {stated.words}")


Truth: TypeAlias = Function | Table
"""Or anything else that `given.to_curves` takes, if it names its functions."""

BUILT_IN: Truth = {"f": PowerLaw(1.0, -0.2, 3.0), "g": PowerLaw(1.5, 0.5, 3.5)}
"""Synthetic shapes, like a sea and a valence distribution. They describe no measurement."""


class Named(Protocol):
    """What a truth needs to know of a process."""

    @property
    def name(self) -> str: ...
    @property
    def functions(self) -> tuple[str, ...]: ...


def parse_truth(given: object) -> Truth | None:
    return None if given is None else cast(Truth, curves.parse(given, "truth"))


def evaluate(
    truth: Truth, process: Named, columns: Arrays, options: KnownOptions | None = None
) -> Arrays:
    """Each function that the truth has, at these points. The others are zero."""
    held, at = _curves(truth, process, columns, options)
    return {name: np.asarray(curve.values(at), float) for name, curve in held.items()}


def remarks(
    truth: Truth, process: Named, columns: Arrays, options: KnownOptions | None = None
) -> Remarks:
    """What there is to say about the truth at these points, such as that they leave its range."""
    held, at = _curves(truth, process, columns, options)
    # Any function can be a truth, but this one would pass for the curve whose name it has.
    faults = Remarks(warnings=(*(text for curve in held.values() for text in curve.faults(at)),))
    return sum((curve.remarks(at) for curve in held.values()), SILENCE + faults)


def _curves(
    truth: Truth, process: Named, columns: Arrays, options: KnownOptions | None
) -> tuple[Curves, Arrays]:
    keys = [key for key in ("x", "Q2", "target", "charge") if key in columns]
    at: Arrays = {key: columns[key] for key in keys if not pd.isna(columns[key]).any()}
    pdf = None if options is None else options.pdf
    use = curves.Use("The truth", process.functions, process.name, pdf, "none", some=True)
    if not (held := curves.to_curves(truth, use, at)):
        raise InputError(f"The truth has none of {', '.join(process.functions)}. Add them.")
    return held, at


def with_random_bias(mean: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Each point's mean, moved once by up to this fraction."""
    if not 0 <= fraction < 1:
        raise InputError(f"bias is {fraction:g}. Give a fraction from 0 to 1.")
    return mean * (1 + fraction * np.random.default_rng([seed, 1]).uniform(-1, 1, len(mean)))
