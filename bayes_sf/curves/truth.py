"""True functions, for synthetic data, studies and designs."""

from typing import Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from bayes_sf.curves import given as curves
from bayes_sf.curves.assumed import KnownOptions
from bayes_sf.curves.curve import Curves
from bayes_sf.curves.own import PowerLaw
from bayes_sf.data.arguments import Function, Table
from bayes_sf.data.columns import Arrays
from bayes_sf.errors import InputError
from bayes_sf.remarks import SILENCE, Remarks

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


def parse(given: object) -> Truth | None:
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
