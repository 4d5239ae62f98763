"""The table ``experiments``: how each file, or each value of the --normalization column, fared.

``chi2`` is that of the experiment's points after the shifts. The sources' own Σ b² is in no row,
since experiments may share them. ``normalization`` is 1 + Σ f b, over the fitted sources that are
one fraction f of all its values: above 1, its data lie above the result. It is NaN without any.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from bayes_sf.core.compiling import run_once
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.problem import Problem
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.results.derived.propagation import Projection

_SPREAD = 0.02
"""By this share of itself, rounding may vary a normalization from point to point."""

_Shift = Callable[[np.ndarray], tuple[float, float]]
"""From a fraction f for each fitted source (S,) to Σ f b and its error."""


def of_points(points: pd.DataFrame) -> pd.Series:
    """The experiment that each point belongs to."""
    return points["experiment" if "experiment" in points else "file"]


def of_fit(setup: Setup, estimate: Estimate, shared: Shared | None) -> pd.DataFrame:
    pulls = np.asarray(estimate.pulls)
    if estimate.shifts is None:
        return _table(setup, pulls**2, None)
    shift = partial(_fitted_shift, setup, estimate, shared)
    return _table(setup, _shares(setup.problem, pulls), shift)


def of_posterior(setup: Setup, pulls: np.ndarray, shifts: ArrayLike | None) -> pd.DataFrame:
    """``pulls`` (N,) are those of the posterior mean, and ``shifts`` is (chain, draw, S)."""

    def shift(fractions: np.ndarray) -> tuple[float, float]:
        draws = np.asarray(shifts) @ fractions
        return draws.mean(), draws.std(ddof=1)

    return _table(setup, _shares(setup.problem, pulls), None if shifts is None else shift)


def _table(setup: Setup, shares: np.ndarray, shift: _Shift | None) -> pd.DataFrame:
    which, names = pd.factorize(of_points(setup.points))
    used, rows = np.isfinite(shares), []
    fitted = [each for each in setup.sources if each.fitted]
    scaling = [i for i, each in enumerate(fitted) if each.multiplicative]
    for number, name in enumerate(names):
        own, fractions = np.flatnonzero((which == number) & used), np.zeros(len(fitted))
        for i in scaling if len(own) else ():
            each = fitted[i].shifts[own]
            fractions[i] = each.mean() * (np.ptp(each) <= _SPREAD * abs(each.mean()))
        moved, error = shift(fractions) if shift and fractions.any() else (np.nan, np.nan)
        rows.append((name, len(own), shares[own].sum(), 1 + moved, error))
    return pd.DataFrame(rows, columns=["name", "n", "chi2", "normalization", "normalization_err"])


def _shares(problem: Problem, pulls: np.ndarray) -> np.ndarray:
    """(N,) each point's term of rᵀ D⁻¹ r, where r is what the shifts leave of its residual."""
    if problem.covariance is None:
        return pulls**2
    left = pulls * _own_error(problem)
    return left * _weighed(problem, np.isfinite(pulls), left[:, None])[:, 0]


def _own_error(problem: Problem) -> np.ndarray:
    """`Problem.own_error`, which would be traced anew for each cut of the data."""
    if problem.covariance is None and (error := np.asarray(problem.error)).all():
        return error
    return np.asarray(run_once(Problem.own_error, problem))


def _weighed(problem: Problem, used: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """D⁻¹ columns (N, M), with D the covariance of the used points without the sources."""
    weighed, error = np.zeros_like(columns), _own_error(problem)[used]
    if problem.covariance is None:
        weighed[used] = columns[used] / error[:, None] ** 2
        return weighed
    matrix = np.asarray(problem.covariance)[np.ix_(used, used)].copy()
    # A user's matrix alone may be singular.
    np.fill_diagonal(matrix, error**2 * (1 + 1e-12))
    weighed[used] = np.linalg.solve(matrix, columns[used])
    return weighed


def _fitted_shift(
    setup: Setup, estimate: Estimate, shared: Shared | None, fractions: np.ndarray
) -> tuple[float, float]:
    """Several sources need their covariance, (1 + GᵀD⁻¹G)⁻¹ (1 + GᵀD⁻¹ A P G).

    G holds the sources, A is the design, and P takes the measured values to the functions.
    """
    moved, problem = fractions @ np.asarray(estimate.shifts), setup.problem
    if np.count_nonzero(fractions) == 1:
        return moved, np.abs(fractions) @ np.asarray(estimate.shift_errors)
    used = np.isfinite(np.asarray(estimate.pulls))
    relative = np.asarray(problem.relative_sources) * np.asarray(estimate.source_scale)[:, None]
    sources = np.where(used[:, None], np.hstack([np.asarray(problem.sources), relative]), 0.0)
    response = Projection.of(setup, estimate, shared)(sources @ fractions[:, None])
    functions = np.hstack([response[name] for name in setup.functions])[np.asarray(problem.cell)]
    absorbed = np.where(used, (np.asarray(problem.design) * functions).sum(axis=1), 0.0)
    weighed = _weighed(problem, used, sources).T
    precision = np.eye(len(fractions)) + weighed @ sources
    return moved, np.sqrt(fractions @ np.linalg.solve(precision, fractions + weighed @ absorbed))
