"""Two uses of a curve: as an assumed function, and as the truth of synthetic data.

An assumption (``--assume R=0.18+-0.05``) is a curve with its own uncertainty or a stated one, and
is refused at points where that uncertainty would not cover it. A truth (``--truth``) needs no
uncertainty, and may leave out functions, which are then zero.
"""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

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

if TYPE_CHECKING:
    from bayes_sf.physics.process import Process

_ONE_UNCERTAINTY = "--assume {}: give one positive uncertainty, like 0.05 or 10%."
_PLUS_MINUS = re.compile(r"\+/?-|±")

BUILT_IN: Table = {"f": PowerLaw(1.0, -0.2, 3.0), "g": PowerLaw(1.5, 0.5, 3.5)}
"""Synthetic shapes, like a sea and a valence distribution. They describe no measurement."""


class Assumption(NamedTuple):
    """One entry of ``--assume``."""

    name: str
    source: Given
    words: str
    """How notes name the source."""
    uncertainty: str | None
    """The error that the user states, such as 0.05 or 10%."""
    size: float
    """That error as a number, with 10% as 0.1."""


def _assumption(entry: object) -> Assumption:
    """Parse one ``--assume``: NAME=CURVE+-ERROR, or from Python (NAME, (curve, error))."""
    pair = entry.split("=", 1) if isinstance(entry, str) else entry
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"--assume {entry!r} is not of the form NAME=VALUE+-ERROR.")
    name, given = str(pair[0]).strip(), pair[1]
    if isinstance(given, str):
        given = [part.strip() for part in _PLUS_MINUS.split(given, maxsplit=1)]
    is_pair = isinstance(given, list | tuple) and len(given) in (1, 2)
    written, error, *_ = (*given, None) if is_pair else (given, None)
    error = "0" if (unstated := error is None) else str(error).strip()
    size = numbers.number(error.removesuffix("%"), f"--assume {name}, the uncertainty")
    if size < 0 or "," in error:
        raise InputError(_ONE_UNCERTAINTY.format(name))
    source = parse(written, "assume", name)
    is_text = isinstance(written, str | os.PathLike) or isinstance(source, float)
    words = str(written) if is_text else getattr(written, "__name__", "the given curve")
    size /= 100 if error.endswith("%") else 1
    return Assumption(name, source, words, None if unstated else error, size)


def _in_card(entry: str, folder: Path) -> str:
    """Resolve the paths in an entry of ``--assume`` against the card's folder."""
    name, equals, given = entry.partition("=")
    source = _PLUS_MINUS.split(given)[0]
    if not equals or numbers.looks_numeric(source):
        return entry
    return f"{name}={in_card(source.strip(), folder)}{given[len(source) :]}"


def _parton_set(given: object) -> PartonSet | None:
    if not isinstance(given, str | None):
        raise InputError(f"--pdf is {given!r}. Give the folder of an LHAPDF set.")
    return None if given is None else read_set(given)


class KnownOptions(Options):
    """Process and cells"""

    assume = items(
        lambda entries: tuple(map(_assumption, entries)),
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
    """Make the curve of an assumption, with its uncertainty and the words that notes use for it.

    ``assumption.name`` must have the spelling of ``process``, which also says what ``pdf`` means.
    """
    name, source, words, stated, size = assumption
    use = Use(f"--assume {name}", (name,), process, options.pdf)
    known = to_curves(source, use if stated is None else use._replace(uncertainty="none"))[name]
    if isinstance(source, float) or (callable(source) and names_python(words)):
        known = known.replace(words=words)
    if stated is None:
        own_error = " with its errors" if known.fitted else " with its uncertainty"
        cure = f"Or state its uncertainty at these points, as in --assume {name}=…+-30%."
        known = known.refusing_faults(cure)
        known = known.replace(words=known.words + own_error * bool(known.sources))
    elif not size:
        known = known.replace(sources=(), words=f"{known.words}, taken as exact")
    elif known.sources and known.fitted:
        raise InputError(_ONE_UNCERTAINTY.format(name))
    else:
        scale = known.values if stated.endswith("%") else curves.constant(1.0)
        further = known.extrapolation

        def shift(at: Columns) -> Column:
            return widened(size * scale(at), further(at)) if further else size * scale(at)

        known = known.replace(sources=(shift,), words=f"{known.words} ± {stated}")
    if name != "F2":
        return known
    # No stated uncertainty excuses this fault.
    return known.saying(Curve(words, known.values).never_negative(name).refusing_faults().remarks)


Truth: TypeAlias = Function | Table
"""True functions. Anything else that `given.to_curves` takes serves too, if it names them."""


def parse_truth(given: object) -> Truth | None:
    """Parse ``--truth``, which may be left out."""
    return None if given is None else cast(Truth, curves.parse(given, "truth"))


def evaluate(
    truth: Truth, process: "Process", columns: Arrays, options: KnownOptions | None = None
) -> Arrays:
    """Evaluate (n,) each function that the truth has, at these points."""
    held, at = _curves(truth, process, columns, options)
    return {name: np.asarray(curve.values(at), float) for name, curve in held.items()}


def remarks(
    truth: Truth, process: "Process", columns: Arrays, options: KnownOptions | None = None
) -> Remarks:
    """Return the notes and warnings on the truth at these points, such as that they leave its
    range.
    """
    held, at = _curves(truth, process, columns, options)
    # Any function can be a truth, but this one would pass for the curve whose name it has.
    faults = Remarks(warnings=(*(text for curve in held.values() for text in curve.faults(at)),))
    return sum((curve.remarks(at) for curve in held.values()), SILENCE + faults)


def _curves(
    truth: Truth, process: "Process", columns: Arrays, options: KnownOptions | None
) -> tuple[Curves, Arrays]:
    keys = [key for key in ("x", "Q2", "target", "charge") if key in columns]
    at: Arrays = {key: columns[key] for key in keys if not pd.isna(columns[key]).any()}
    pdf = None if options is None else options.pdf
    use = curves.Use("The truth", process.functions, process.name, pdf, "none", some=True)
    if not (held := curves.to_curves(truth, use, at)):
        raise InputError(f"The truth has none of {', '.join(process.functions)}. Add them.")
    return held, at


def with_random_bias(mean: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Move each point's mean (N,) once, uniformly within ± this fraction."""
    if not 0 <= fraction < 1:
        raise InputError(f"bias is {fraction:g}. Give a fraction from 0 to 1.")
    return mean * (1 + fraction * np.random.default_rng([seed, 1]).uniform(-1, 1, len(mean)))
