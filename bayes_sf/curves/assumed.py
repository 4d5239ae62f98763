"""Functions that are assumed: a constant, a word, a table or code, with an uncertainty."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.curves import built_in, tables
from bayes_sf.curves.curve import Curve
from bayes_sf.data import arguments
from bayes_sf.data.arguments import Function, Table
from bayes_sf.data.lhapdf import read_set
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError
from bayes_sf.options import PATH, Options, beside_card, items, parsed
from bayes_sf.physics.partons import PartonSet
from bayes_sf.usercode import load_function, names_python

_PLUS_MINUS = re.compile(r"\+/?-|±")


class Uncertainty(NamedTuple):
    size: float
    relative: bool
    words: str


class Assumption(NamedTuple):
    """One entry of ``--assume``."""

    name: str
    source: float | Function | Table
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
    source, error, *_ = (*given, None) if isinstance(given, list | tuple) else (given, None)
    uncertainty = None if error is None else _uncertainty(name, str(error).strip())
    if isinstance(source, os.PathLike):
        source = os.fspath(source)
    if callable(source) or names_python(source):
        words = getattr(source, "__name__", str(source))
        return Assumption(name, load_function(source, name), words, uncertainty)
    if np.isscalar(source) and numbers.looks_numeric(str(source)):
        if "," in str(source):
            raise InputError(f"--assume {name}: write {source!r} with a decimal point.")
        constant = numbers.number(source, f"--assume {name}")
        return Assumption(name, constant, str(source), uncertainty)
    words = source if isinstance(source, str) else "a table"
    return Assumption(name, arguments.table(source, "assume"), words, uncertainty)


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
    return f"{name}={arguments.path_unless_word(source.strip(), folder)}{given[len(source) :]}"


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
        "R=R1990, R=R1998, F2=NMC95, F2=SMC98, dxF3=pdf. Repeatable.",
        "str | Sequence[object] | Mapping[str, object]",
        _in_card,
    )
    pdf = parsed(
        _parton_set,
        "An LHAPDF set's folder, for the word pdf in --assume, --reference and --truth, and for "
        "--isoscalar and --radiative.",
        PATH,
        locate=beside_card,
    )


def resolve(assumption: Assumption, options: KnownOptions, process: str = "nc") -> Curve:
    """``assumption.name`` has the spelling of the process, which also says what ``pdf`` means."""
    name, source, words, stated = assumption
    if isinstance(source, str) and built_in.is_word(source):
        fit = built_in.look_up(source, name, process, options.pdf)
        known = Curve(fit.word, fit.value, (fit.error,), fitted=False, remarks=fit.remarks)
        if stated is None:
            return known.replace(words=f"{fit.word} with its uncertainty")
        return _with_uncertainty(known, stated)

    error = None
    if isinstance(source, float):
        value = tables.constant(source)
    elif not isinstance(source, str | pd.DataFrame | dict):
        value = tables.from_function(source, f"--assume {name}", name)
    else:
        value, error = tables.from_table(source, name)
        words += "" if error is None else " with its errors"
    if stated is None:
        return Curve(words, value, () if error is None else (error,))
    if error is not None:
        raise _one_uncertainty(name)
    return _with_uncertainty(Curve(words, value), stated)


def _with_uncertainty(known: Curve, stated: Uncertainty) -> Curve:
    if stated.size == 0:
        return known.replace(sources=(), words=f"{known.words}, taken as exact")
    scale = known.values if stated.relative else tables.constant(1.0)
    words = f"{known.words} ± {stated.words}"
    return known.replace(sources=(lambda at: stated.size * scale(at),), words=words)
