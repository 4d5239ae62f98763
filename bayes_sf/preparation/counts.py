"""The errors of a table of counts, taken from the fitted mean.

With √counts as its error, a point that came out low weighs too much, and every mean falls by about
one count (Neyman's χ²). With the variance of the fitted mean, least squares settles at the maximum
of the Poisson likelihood. This is iteratively reweighted least squares.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from bayes_sf.core.estimate import Estimate
from bayes_sf.data.measurements import Measurements
from bayes_sf.preparation.setup import Setup
from bayes_sf.remarks import note

_MOST_ROUNDS = 20
_SETTLED = 1e-6
"""The change of the errors, as a fraction, at which the rounds end."""


def one_count(data: Measurements) -> np.ndarray:
    """(N,) the value that one count stands for, where the error is √counts, and NaN elsewhere."""
    if "exposure" not in data.points or not data.error.all():
        return np.full(len(data), np.nan)
    # Factors scale a value and its error alike, and so leave this ratio as it was read.
    counts = (data.value / data.error) ** 2
    unit = data.error / np.sqrt(np.maximum(counts, 1))
    exposure = data.points["exposure"]
    is_root = np.isclose(counts, counts.round(), rtol=1e-9) | np.isclose(unit * exposure, 1)
    counted = (exposure.notna() & is_root).groupby(data.points["file"]).transform("all")
    return np.where(counted, unit, np.nan)


def with_poisson_errors(setup: Setup, fit: Callable[[Setup], Estimate]) -> Setup:
    """The setup in which each count has the variance that ``fit`` expects of it, and at least 1."""
    rows, unit = setup.rows, one_count(setup.data)
    if np.isnan(unit).all():
        return setup
    weight = rows.values(np.ones(len(unit)))
    for _ in range(_MOST_ROUNDS):
        mean = np.full(len(unit), np.nan)
        mean[rows.point] = (np.asarray(fit(setup).mean) / weight)[rows.row]
        error = np.sqrt(unit * np.maximum(mean, unit))
        error = rows.errors(np.where(np.isnan(error), setup.data.error, error))
        before = np.asarray(setup.problem.error)
        setup = dataclasses.replace(setup, problem=setup.problem.replace(error=error))
        if np.allclose(error, before, rtol=_SETTLED, atol=0):
            break
    return setup.with_remarks(
        note("The variance of each count is its fitted mean, and at least 1.")
    )
