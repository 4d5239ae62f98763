"""Whether a model follows the data locally, and how fine a basis a smooth prior needs for that.

`find_runs` looks for a *run of residuals*: neighbouring points that lie to one side of the model,
as a bump in one function would explain. Every posterior is checked so.

`fine_enough` sizes a smooth prior, whose sines are a truncated series. Where the data decide even
the last of them, or leave a run, the series may end too early. It is then lengthened for as long as
that raises the marginal likelihood, which Laplace's method gives at the mode of the
hyperparameters.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import special

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.gaussian_process import GaussianProcess
from bayes_sf.bayes.priors.smooth import with_process
from bayes_sf.bayes.samplers import coordinates, linearized
from bayes_sf.compiling import run_once
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import MASS

FALSE_ALARMS = 0.005
"""The chance, at most, that a right model shows a run in any window of any variable."""
# Residuals are clipped at this many σ, so that one or two outliers cannot pass for a run.
_LARGEST_SCORE = 3.0
# More runs than these would not help a reader.
_MOST_RUNS = 5

# The cost of a step of the sampler grows as the cube of the number of weights.
_MOST_WEIGHTS = 1600
# The series may be too short if the data determine at least one effective parameter among the
# weights of its last quarter.
_LAST_PART, _DECIDED = 0.75, 1.0
# The least gain in the log marginal likelihood that justifies a longer series.
_WORTHWHILE = 2.0
# χ² for each point, above which a basis that is still improving has not caught up with the data.
_POOR_FIT = 1.5
_AXES_OF_RUN = {"x": [0], "Q2": [1], "W2": [0, 1]}


class Run(NamedTuple):
    """Points with ``low ≤ variable ≤ high`` that ask for more, or for less, of one function."""

    variable: str
    low: float
    high: float
    points: np.ndarray
    """The rows of the points in it."""
    function: int
    sigmas: float
    """Positive where the data ask for more of the function."""


def variables_of(points: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return x, Q² and W² (N,), as far as the points have them."""
    variables = {key: points[key].to_numpy(float) for key in ("x", "Q2") if key in points}
    if "Q2" in variables:
        variables["W2"] = MASS**2 + variables["Q2"] * (1 / variables["x"] - 1)
    return variables


def normal_scores(model: Model, mean: np.ndarray) -> np.ndarray:
    """Return the quantile residuals (N,) around this mean (N,).

    Each is the unit normal number at the value's quantile in the likelihood.
    """
    likelihood, value = model.likelihood, np.asarray(model.problem.value)
    scale = np.asarray(likelihood.scale)
    if likelihood.name == "normal":
        return (value - mean) / (scale if scale.ndim == 1 else np.linalg.norm(scale, axis=1))
    if likelihood.name == "student-t":
        pull = (value - mean) / scale
        return -np.sign(pull) * special.ndtri(special.stdtr(likelihood.nu, -np.abs(pull)))
    counts, rate = np.round(value * scale), np.maximum(mean * scale, 1e-12)
    fewer = np.where(counts > 0, special.pdtr(counts - 1, rate), 0.0)
    return special.ndtri(np.clip((fewer + special.pdtr(counts, rate)) / 2, 1e-15, 1 - 1e-15))


def find_runs(model: Model, mean: np.ndarray, variables: Mapping[str, np.ndarray]) -> list[Run]:
    """Find the runs around ``mean`` (N,): the strongest first, and without shared points."""
    scores, scale = normal_scores(model, mean), np.asarray(model.likelihood.scale)
    # Errors that are too small everywhere are for the global check to report.
    spread = max(1.0, float(np.median(np.abs(scores))) / special.ndtri(0.75))
    scores = np.clip(scores / spread, -_LARGEST_SCORE, _LARGEST_SCORE)
    weights = (
        np.asarray(model.problem.design) / run_once(Problem.unit_error, model.problem)[:, None]
    )
    correlation = None
    if scale.ndim == 2:
        root = scale / np.linalg.norm(scale, axis=1, keepdims=True)
        correlation = root @ root.T
    return scan(scores, weights, variables, correlation)


def scan(
    scores: np.ndarray,
    weights: np.ndarray,
    variables: Mapping[str, np.ndarray],
    correlation: np.ndarray | None = None,
) -> list[Run]:
    """Slide windows of 1, 2, 3, 5, 8, ... distinct values along each variable, and test each.

    In a window the score statistic for a change in function k is ``z = Σ u r / √(uᵀ C u)``. Under a
    right model z is at most a unit normal: less, as far as the fit absorbs the noise. The threshold
    is Bonferroni's, for `FALSE_ALARMS` in all windows together.

    Args:
        scores: (N,) the residuals r, as unit normals.
        weights: (N, K) the functions' coefficients u, over the errors.
        variables: (N,) each. A point whose variable is NaN takes no part in it.
        correlation: (N, N) the residuals' correlation C, unless they are independent.
    """
    scanned = []
    for name, variable in variables.items():
        order = np.argsort(variable, kind="stable")[: np.isfinite(variable).sum()]
        first, last = _windows(variable[order])
        sigmas = _sigmas(scores, weights, correlation, order, first, last)
        scanned.append((name, order, first, last, sigmas))
    tests = sum(np.count_nonzero(sigmas) for *_, sigmas in scanned)
    limit = -special.ndtri(FALSE_ALARMS / 2 / max(tests, 1))

    runs: list[Run] = []
    # The same points may form a run in several variables. Rounding must not decide between them.
    candidates = [
        (-round(abs(sigmas[w, k]), 6), place, w, k)
        for place, (*_, sigmas) in enumerate(scanned)
        for w, k in np.argwhere(np.abs(sigmas) > limit)
    ]
    taken = np.zeros(len(scores), bool)
    for _, place, w, k in sorted(candidates):
        name, order, first, last, sigmas = scanned[place]
        rows = order[first[w] : last[w]]
        if len(runs) < _MOST_RUNS and not taken[rows].any():
            taken[rows] = True
            low, high = variables[name][rows[[0, -1]]]
            runs.append(Run(name, low, high, rows[weights[rows, k] != 0], int(k), sigmas[w, k]))
    return runs


def _windows(rising: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slices ``first:last`` of whole groups of equal values, up to half of all."""
    edges = np.append(np.unique(rising, return_index=True)[1], len(rising))
    groups = len(edges) - 1
    pairs, length, longer = [np.zeros((2, 0), int)], 1, 2
    while length <= groups / 2:
        starts = np.unique([*range(0, groups - length, max(length // 4, 1)), groups - length])
        pairs.append(np.stack([edges[starts], edges[starts + length]]))
        length, longer = longer, length + longer
    first, last = np.hstack(pairs)
    return first, last


def _sigmas(
    scores: np.ndarray,
    weights: np.ndarray,
    correlation: np.ndarray | None,
    order: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """Return z (windows, K), which is 0 where a function has no point in the window."""
    u = weights[order]

    def within(terms: np.ndarray) -> np.ndarray:
        # Weights span many decades, so differences of a cumulative sum would lose the small ones.
        padded = np.vstack([terms, np.zeros((1, terms.shape[1]))])
        return np.add.reduceat(padded, np.column_stack([first, last]).ravel())[::2]

    if not len(first):
        return np.zeros((0, u.shape[1]))
    if correlation is None:
        variance = within(u**2)
    else:
        ordered = correlation[np.ix_(order, order)]
        slices = map(slice, first, last)
        variance = np.array([np.sum(u[w] * (ordered[w, w] @ u[w]), axis=0) for w in slices])
    return within(u * scores[order, None]) / np.sqrt(np.where(variance > 0, variance, np.inf))


def _at_mode(model: Model, process: GaussianProcess) -> tuple[Model, Array, Array, Array]:
    """Give the model the basis of this process, and find its mode.

    Returns:
        The model, which holds that mode. The logarithm of the marginal likelihood there, up to a
        constant that no basis changes. (W,) the share of each weight's prior variance that the data
        remove. (N,) the points' means, with the shifts.
    """
    grid = model.grid
    constants = model.constants | process.at(model.constants, grid.centres(), grid.Q2, grid.frame)
    model = replace(model, prior=with_process(model.prior, process), constants=constants)
    mode = linearized.search_mode(model)
    likelihood, hyper = mode.likelihood, mode.hyper.reshape(len(process.links), -1)
    given = linearized.condition(model, likelihood, hyper)
    inverse = solve_triangular(given.lower, jnp.eye(len(given.lower)), lower=True)
    middle = jnp.zeros(len(inverse) + model.source_count)
    sites = linearized.to_sites(model, (likelihood, None, None), given, middle)
    volume = given.log_volume() + len(inverse) * math.log(2 * math.pi) / 2
    evidence, decided = volume - coordinates.energy(model, sites), 1 - jnp.sum(inverse**2, axis=0)
    mean = coordinates.constrained(model, sites)["mean"]["value"]
    return replace(model, mode=mode), evidence, decided, mean


def fine_enough(first: Model, open_axes: np.ndarray, variables: Mapping[str, np.ndarray]) -> Model:
    """Lengthen a smooth prior's series for as long as that raises the marginal likelihood.

    Args:
        first: The model with the shortest series to try.
        open_axes: (D,) whether the number of sines on each axis may grow.
        variables: (N,) those along which to look for runs of residuals.
    """
    process, best, highest, best_mean = first.process, first, -math.inf, np.zeros(0)
    while True:
        model, evidence, decided, mean = run_once(_at_mode, first, process=process)
        if is_best := best is first or evidence > highest + _WORTHWHILE:
            best, best_mean = model, np.asarray(mean)
            highest = float(np.nan_to_num(evidence, nan=-np.inf))
        # Where a series is very much too short, the search for its mode can overflow.
        failed = not np.isfinite(evidence)
        # A longer series that brought nothing ends the search, unless a run is left.
        short = (decided @ _is_last(process) > _DECIDED) & is_best | failed
        for run in find_runs(model, np.asarray(mean), variables):
            short |= np.isin(np.arange(len(short)), _AXES_OF_RUN[run.variable])
        if not (short := short & open_axes).any():
            break
        factors = np.where(short, 2.0 if short.sum() == 1 else 1.5, 1.0)
        process = replace(process, orders=tuple(map(math.ceil, factors * process.orders)))
        if sum(process.counts) > _MOST_WEIGHTS:
            if is_best or failed:
                _refuse_a_poor_fit(best, best_mean)
            break
    # JAX's cache hands back the equal prior that it saw first, whose `frame_at` may differ.
    return replace(jax.device_put(best), prior=with_process(first.prior, best.process))


def _is_last(process: GaussianProcess) -> np.ndarray:
    """Tell (W, D) whether each weight is in the last part of the series on each axis."""
    last = process.indices > _LAST_PART * np.array(process.orders)
    last = np.pad(last, ((len(process.trend), 0), (0, 0)))
    return np.concatenate([last[:count] for count in process.counts])


def _refuse_a_poor_fit(model: Model, mean: np.ndarray) -> None:
    chi2 = np.sum(normal_scores(model, mean) ** 2)
    if chi2 > _POOR_FIT * len(mean):
        raise InputError(
            "The data ask for finer structure than the smooth prior's basis can hold: with the "
            f"best basis that can be sampled, χ² is {chi2:.0f} for {len(mean)} points. Let "
            "each cell have its own value (--prior normal), or keep to a narrower range with "
            "--select."
        )
