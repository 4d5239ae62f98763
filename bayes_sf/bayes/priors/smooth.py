"""The priors ``smooth`` and ``positive-smooth``: a `GaussianProcess`, sized to the cells."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy import special

from bayes_sf.bayes.priors.gaussian_process import USUAL_RATIO, Constants, GaussianProcess, axes
from bayes_sf.bayes.priors.links import Kind, Link
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.core.envelope import fit_envelope
from bayes_sf.core.problem import Problem
from bayes_sf.core.types import Numbers
from bayes_sf.errors import InputError

HYPER, WEIGHTS = "_hyper", "_weights"
HYPERPARAMETERS = ("amplitude", "length_x", "length_Q2")
ORDERS = ("basis_x", "basis_Q2")
Settings = Mapping[tuple[int | None, str], tuple[float, float]]
"""By a function's number (None for all) and a name: the central 90 %, or twice the fixed value."""

BOX = 1.6
"""In half-ranges of the cells. A wider box lets the sines vanish farther from the data."""
USUAL_ORDERS = (24, 10)
_MOST_WEIGHTS = 3000
# With bounds: the box's margin, the finest detail for errors of 2 %, and the limits of the orders.
_MARGINS, _DETAIL = (0.5, 1.5), np.array([0.5, 0.7])
_FEWEST, _MOST = np.array([16, 8]), np.array([48, 16])


def usual_hyper(bounded: bool, half: np.ndarray) -> np.ndarray:
    """(1 + D, 2) the mean and width of the logarithm of the amplitude and lengths (half-ranges)."""
    if not bounded:
        return np.array([(math.log(0.5), 1.0), *((0.0, 0.7) for _ in half)])
    # A short range of data is no reason to expect fine structure.
    lengths = np.maximum(1.0, np.array([1.0, 2.0])[: len(half)] / half)
    return np.array([(math.log(0.5), 0.6), *((math.log(each), 0.6) for each in lengths)])


def _extent(bounded: bool, x: Numbers, q2: Numbers | None) -> dict[str, Numbers]:
    places = axes(bounded, x, q2)
    xp = places.__array_namespace__()
    half = xp.maximum((places.max(axis=0) - places.min(axis=0)) / 2, 0.1)
    margin = xp.clip((BOX - 1) * half, *_MARGINS) / half
    box = 1 + margin if bounded else xp.full_like(half, BOX)
    return {"low": places.min(axis=0), "half": half, "box": box}


def _prepare(process: GaussianProcess, problem: Problem, grid: Grid) -> Constants:
    x, q2 = grid.centres(), None if grid.Q2 is None else jnp.asarray(grid.Q2)
    places = x[problem.cell], (jnp.ones_like(x) if q2 is None else q2)[problem.cell]
    design = _with_usual_shares(process, problem, grid)
    data = (design, problem.value - problem.offset, problem.total_error())
    envelope, sizes = fit_envelope(*places, *data)
    found = {"middle": envelope.middle, "envelope": envelope.coefficients, "sizes": sizes}
    found |= _extent(process.bounded, x, q2)
    constants = {name: jnp.asarray(v) for name, v in (*found.items(), ("hyper", grid.hyper))}
    return constants | process.at(constants, x, q2, grid.frame)


def _with_usual_shares(process: GaussianProcess, problem: Problem, grid: Grid) -> Array:
    """(N, K) the design, in which F2's column includes the FL that goes with the prior's mean of R.

    The envelope is then that of F2 at this R, unless the data ask for another.
    """
    columns = list(jnp.asarray(problem.design).T)
    for k, link in enumerate(process.links):
        if link.kind == Kind.SHARE:
            frame = jnp.asarray(grid.frame)[problem.cell, k]
            ratio = jnp.exp(frame[:, -1]) if process.centred[k] else USUAL_RATIO
            columns[link.of] += columns[k] * frame[:, k] * ratio / (1 + ratio)
    return jnp.stack(columns, axis=1)


def _sample(process: GaussianProcess, constants: Constants, grid: Grid) -> Array:
    shapes = {HYPER: constants["hyper"].shape[:2], WEIGHTS: process.weights_shape}
    hyper, weights = (
        numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
        for name, shape in shapes.items()
    )
    amplitude, length = process.hyperparameters(constants, hyper)
    with numpyro.plate("function", len(grid.functions)):
        columns = (amplitude, *(length * constants["half"]).T)
        for name, column in zip(HYPERPARAMETERS, columns, strict=False):
            numpyro.deterministic(name, column)
    coefficients = process.deviations(constants, hyper) * weights.ravel()
    return process.functions(constants, process.departure(constants, coefficients))


def _unsized(constants: object, grid: Grid) -> Array:
    raise NotImplementedError("A smooth prior must be `sized` first.")


def _named(words: str) -> Prior:
    return Prior(words, lambda problem, grid: {}, _unsized, structure="hierarchical", built_in=True)


SMOOTH = _named(
    "a Matérn-5/2 Gaussian process in ln x and ln Q² on the scale of the data, with inferred "
    "amplitudes and lengths"
)
POSITIVE_SMOOTH = _named(
    "a Matérn-5/2 Gaussian process in logit x and ln Q², mapped into the physical bounds, with "
    "inferred amplitudes and lengths"
)


def sized(
    prior: Prior,
    grid: Grid,
    links: Sequence[Link] | None = None,
    centred: Sequence[bool] | None = None,
    settings: Settings | None = None,
    precision: float = 0.02,
) -> tuple[Prior, Grid]:
    """Either prior, for these cells. ``grid.frame`` must go with ``links`` and ``centred``.

    ``precision`` is the points' typical relative error, which sets how fine the basis is.
    """
    bounded, count, settings = prior == POSITIVE_SMOOTH, len(grid.functions), settings or {}
    # The plain prior needs only the number of axes, and so takes traced centres.
    half = box = np.ones(1 if grid.Q2 is None else 2)
    if bounded or settings:
        extent = _extent(bounded, *grid.places())
        half, box = np.asarray(extent["half"]), np.asarray(extent["box"])
    orders = list(_fine_enough(half * box, precision) if bounded else USUAL_ORDERS[: len(half)])
    hyper = np.tile(usual_hyper(bounded, half), (count, 1, 1))
    # What is said of one function comes last, and so overrides what is said of all.
    for (k, name), ends in sorted(settings.items(), key=lambda item: item[0][0] is not None):
        if name.endswith("Q2") and len(half) == 1:
            raise InputError(f"The functions do not depend on Q2. Drop --hyper {name}.")
        if name in ORDERS:
            orders[ORDERS.index(name)] = int(ends[0])
            continue
        place = HYPERPARAMETERS.index(name)
        low, high = np.log(np.divide(ends, half[place - 1] if place else 1.0))
        width = (high - low) / (2 * special.ndtri(0.95))
        hyper[slice(None) if k is None else k, place] = (low + high) / 2, width
    process = GaussianProcess(
        bounded, tuple(orders), tuple(links or [Link()] * count), tuple(centred or [False] * count)
    )
    if any(name in ORDERS for _, name in settings) and sum(process.counts) > _MOST_WEIGHTS:
        raise InputError(
            f"That makes {sum(process.counts):,} basis functions, and {_MOST_WEIGHTS:,} is the "
            "most. Lower --hyper basis_x or basis_Q2."
        )
    prepare, sample = partial(_prepare, process), partial(_sample, process)
    prior = dataclasses.replace(prior, prepare=prepare, sample=sample, process=process)
    return prior, dataclasses.replace(grid, hyper=hyper)


def _fine_enough(half_width: np.ndarray, precision: float) -> tuple[int, ...]:
    """The orders. What a basis leaves out of a Matérn-5/2 process goes as its detail^(5/2)."""
    count = len(half_width)
    if count == 1:
        return (int(_MOST[0]),)
    detail = _DETAIL * np.clip((precision / 0.02) ** 0.4, 0.7, 1.4)
    # In steps of four, so that similar data share compiled code.
    return tuple(map(int, np.clip(4 * np.round(half_width / detail / 2), _FEWEST, _MOST)))


def beyond_the_basis(prior: Prior, grid: Grid) -> list[str]:
    """Warnings, for lengths that the user has set and the basis cannot hold."""
    process = prior.process
    assert process is not None
    extent, found = _extent(process.bounded, *grid.places()), []
    for d, order in enumerate(process.orders):
        name, half = HYPERPARAMETERS[1 + d], float(extent["half"][d])
        lengths = half * np.exp(np.asarray(grid.hyper)[:, 1 + d, 0])
        # At these limits the sines hold nine tenths and half of the variance.
        shortest, longest = 4 * half * float(extent["box"][d]) / (math.pi * order), 2 * half
        if lengths.min() < shortest:
            found.append(
                f"{name} = {lengths.min():.3g} is finer than the basis, which follows "
                f"{shortest:.2g} and more, so the prior is smoother than stated. Give --hyper "
                f"{ORDERS[d]}={math.ceil(order * shortest / lengths.min())}."
            )
        if not process.bounded and lengths.max() > longest * (1 + 1e-9):
            found.append(
                f"{name} = {lengths.max():.3g} is longer than the cells' range, {longest:.2g}, so "
                "smooth varies less than its amplitude says. Shorten it, or use positive-smooth."
            )
    return found
