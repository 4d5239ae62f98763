"""The priors ``smooth`` and ``positive-smooth``: a `GaussianProcess`, sized to the cells.

`sized` chooses the box, the first basis and the priors of the hyperparameters. The scale of the
functions comes from the data, through `fit_envelope`.

Some combination of the multiplicative sources may scale all points of a target alike, by λ = 1 + u
· s. The data say nothing about it. A smooth prior on the functions θ would, by many standard
deviations near a limit such as |A1| ≤ 1, where a smaller asymmetry is smoother under its link. So
the prior is put on the functions as the data show them, λ θ (`separated`). The likelihood keeps the
rest of the sources, and θ follows by division (`divided`). That also rids the posterior of its
longest ridge.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy import special

from bayes_sf.array_checks import Numbers
from bayes_sf.bayes.priors.gaussian_process import (
    RELATIVE_SIZE,
    USUAL_RATIO,
    Constants,
    GaussianProcess,
    Link,
    LinkKind,
    axes,
    follows_envelope,
)
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.estimators.linalg import inverse_cholesky
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.physics.envelope import fit_envelope

HYPER, WEIGHTS = "_hyper", "_weights"
"""The sites of the hyperparameters (K, 1 + D) and of the weights, both as unit normals."""
HYPERPARAMETERS = ("amplitude", "length_x", "length_Q2")
ORDERS = ("basis_x", "basis_Q2")
Settings = Mapping[tuple[int | None, str], tuple[float, float]]
"""By a function's number (None for all) and a name: the central 90 %, or twice the fixed value."""

BOX = 1.6
"""In half-ranges of the cells. A wider box lets the sines vanish farther from the data."""
USUAL_ORDERS = (24, 10)
# The most that a user may ask for. A step of the sampler takes the cube of their number.
_MOST_WEIGHTS = 3000
# The envelope's terms that vary, for one axis and for two.
_TREND_TERMS = {1: (1, 3, 5), 2: (1, 2, 3, 4, 5, 6)}
# Each may change a function by this share across the data, unless it hardly varies there itself.
_TREND, _LEAST_SPREAD = 0.1, 0.2
# The prior width of the logarithm of an amplitude, below which it counts as fixed by the user.
_LEAST_FREEDOM = 0.3
# The prior width of the logarithm of the proton's amplitude, where the deuteron is relative to it.
# With the usual width, the world's data have a second mode, in which F2 may leave the envelope
# by a factor of 7 over a length that exceeds the box. Chains rarely cross to it or back.
_SPREAD_OF_BASE = 0.3
# That holds beyond this half-range in logit x. Over a shorter one the envelope alone may describe
# the data, and the amplitude must be free to fall.
_WIDE_RANGE = 4.0
# With bounds: the box's margin, the finest detail for errors of 2 %, and the limits of the orders.
_MARGINS, _DETAIL = (0.5, 1.5), np.array([0.5, 0.7])
_FEWEST, _MOST = np.array([16, 8]), np.array([48, 16])

NORMALIZATION = "_normalization"
"""The site that holds λ (K,)."""
# Keeps the search for λ regular where two sources are alike.
_RIDGE = 1e-10
# The share by which a source's fraction may vary, as it does if a table rounds its errors.
_TOLERANCE = 0.05
# The sampler follows large sources by its `Rescaling`, which needs λ among them. So where they
# remain, λ is taken out only if there are limits to drag it.
_LARGEST_REST = 0.01
# How far λ may take the data beyond a limit, in its standard deviations.
_ROOM = 3.0


def usual_hyper(bounded: bool, half: np.ndarray) -> np.ndarray:
    """Return (1 + D, 2) the mean and width of ln amplitude and each ln length, in half-ranges."""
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


def _widening(bounded: bool, hyper: Numbers) -> Numbers | float:
    """Return (D,) the factor on the box, since sines hold little of lengths beyond their box."""
    xp = hyper.__array_namespace__()
    return 1.0 if bounded else xp.maximum(xp.exp(hyper[:, 1:, 0].max(axis=0)), 1.0)


def _prepare(process: GaussianProcess, problem: Problem, grid: Grid) -> Constants:
    x, q2 = grid.centres(), None if grid.Q2 is None else jnp.asarray(grid.Q2)
    places = x[problem.cell], (jnp.ones_like(x) if q2 is None else q2)[problem.cell]
    design = _with_usual_shares(process, problem, grid)
    data = (design, problem.value - problem.offset, problem.total_error())
    envelope, sizes = fit_envelope(*places, *data)
    found = {"middle": envelope.middle, "envelope": envelope.coefficients, "sizes": sizes}
    spreads = envelope.terms(*places).std(axis=0)[np.array(process.trend, int)]
    found["trend"] = _TREND / jnp.maximum(spreads, _LEAST_SPREAD)
    involved = problem.design != 0
    found["fractions"] = (involved / jnp.maximum(involved.sum(0), 1)).T @ problem.relative_sources
    found |= _extent(process.bounded, x, q2)
    constants = {name: jnp.asarray(v) for name, v in (*found.items(), ("hyper", grid.hyper))}
    constants["box"] *= _widening(process.bounded, constants["hyper"])
    return constants | process.at(constants, x, q2, grid.frame)


def _with_usual_shares(process: GaussianProcess, problem: Problem, grid: Grid) -> Array:
    """Return the design (N, K), in which F2's column includes the FL of the prior's mean R.

    The envelope is then that of F2 at this R, unless the data ask for another.
    """
    columns = list(jnp.asarray(problem.design).T)
    for k, link in enumerate(process.links):
        if link.kind == LinkKind.SHARE:
            frame = jnp.asarray(grid.frame)[problem.cell, k]
            ratio = jnp.exp(frame[:, -1]) if process.centred[k] else USUAL_RATIO
            columns[link.of] += columns[k] * frame[:, k] * ratio / (1 + ratio)
    return jnp.stack(columns, axis=1)


def at_normalization(process: GaussianProcess, constants: Constants, shifts: Array) -> Constants:
    """Adapt the prior's widths to the shifts (R,) of the multiplicative sources.

    The measured values, which set the prior's widths, include the normalization. So the amplitude
    and the widths that do not follow it are divided by that. Otherwise each weight that the data
    decide would pull a normalization of size f down by f standard deviations. This is for what
    `separated` leaves in the likelihood, as when one experiment has no normalization.
    """
    if not len(shifts) or not process.on_data_scale.any():
        return constants
    logs = jnp.log(jnp.abs(1 + constants["fractions"] @ shifts)) * process.on_data_scale
    spread = constants["hyper"][:, 0, 1]
    middle = -logs * (spread >= _LEAST_FREEDOM) / jnp.maximum(spread, _LEAST_FREEDOM)
    widths = jnp.exp(-(process.of_fixed_width @ logs))
    return constants | {
        "middle_of_hyper": middle[:, None] * (np.arange(constants["hyper"].shape[1]) == 0),
        "width_of_weights": widths.reshape(process.weights_shape),
    }


def _sample(process: GaussianProcess, constants: Constants, grid: Grid) -> Array:
    middle, width = constants.get("middle_of_hyper", 0.0), constants.get("width_of_weights", 1.0)
    priors = {
        HYPER: dist.Normal(middle, 1.0).expand(constants["hyper"].shape[:2]),
        WEIGHTS: dist.Normal(0.0, width).expand(process.weights_shape),
    }
    hyper, weights = (numpyro.sample(name, each.to_event()) for name, each in priors.items())
    amplitude, length = process.hyperparameters(constants, hyper)
    with numpyro.plate("function", len(grid.functions)):
        columns = (amplitude, *(length * constants["half"]).T)
        for name, column in zip(HYPERPARAMETERS, columns, strict=False):
            numpyro.deterministic(name, column)
    coefficients = process.deviations(constants, hyper) * weights.ravel()
    return process.functions(constants, process.departure(constants, coefficients))


def _unsized(constants: object, grid: Grid) -> Array:
    raise NotImplementedError("A smooth prior must be `sized` first.")


def _named(description: str) -> Prior:
    return Prior(
        description, lambda problem, grid: {}, _unsized, structure="hierarchical", built_in=True
    )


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
    relative: tuple[int, ...] = (),
) -> tuple[Prior, Grid]:
    """Give either smooth prior its Gaussian process for these cells.

    Args:
        prior: `SMOOTH` or `POSITIVE_SMOOTH`.
        grid: The cells. Its ``frame`` must go with ``links`` and ``centred``.
        links: (K,) how each function is kept within its bounds; by default it has none.
        centred: (K,) whether the user gave each function's mean.
        settings: What ``--hyper`` says.
        precision: The points' typical relative error, which sets how fine the basis is at first.
        relative: As in `GaussianProcess`.
    """
    bounded, count, settings = prior == POSITIVE_SMOOTH, len(grid.functions), settings or {}
    # The plain prior needs only the number of axes, and so takes traced centres.
    half = box = np.ones(1 if grid.Q2 is None else 2)
    if bounded or settings:
        extent = _extent(bounded, *grid.places())
        half, box = np.asarray(extent["half"]), np.asarray(extent["box"])
    usual = _first_orders(half * box, precision) if bounded else USUAL_ORDERS[: len(half)]
    hyper = np.tile(usual_hyper(bounded, half), (count, 1, 1))
    hyper[list(relative), 0, 0] += math.log(RELATIVE_SIZE)
    if relative and half[0] > _WIDE_RANGE:
        hyper[0, 0, 1] = _SPREAD_OF_BASE
    # What is said of one function comes last, and so overrides what is said of all.
    for (k, name), ends in sorted(settings.items(), key=lambda item: item[0][0] is not None):
        if name.endswith("Q2") and len(half) == 1:
            raise InputError(f"The functions do not depend on Q2. Drop --hyper {name}.")
        if name in ORDERS:
            continue
        place = HYPERPARAMETERS.index(name)
        low, high = np.log(np.divide(ends, half[place - 1] if place else 1.0))
        width = (high - low) / (2 * special.ndtri(0.95))
        hyper[slice(None) if k is None else k, place] = (low + high) / 2, width
    orders = _for_settings(
        usual, np.exp(hyper[:, 1:, 0]), box * _widening(bounded, hyper), settings
    )
    links, centred = tuple(links or [Link()] * count), tuple(centred or [False] * count)
    trend = _TREND_TERMS[len(half)] if any(map(follows_envelope, links, centred)) else ()
    process = GaussianProcess(bounded, orders, links, centred, trend, relative)
    # Listing the basis functions of absurd orders would take all memory.
    if orders != usual and (math.prod(orders) > 10**6 or sum(process.counts) > _MOST_WEIGHTS):
        raise InputError(
            f"That takes more than {_MOST_WEIGHTS:,} basis functions. Lower --hyper basis_x or "
            "basis_Q2, or give lengths that are closer to the range of the data."
        )
    return with_process(prior, process), dataclasses.replace(grid, hyper=hyper)


def with_process(prior: Prior, process: GaussianProcess) -> Prior:
    """Return the same prior with another basis."""
    prepare, sample = partial(_prepare, process), partial(_sample, process)
    return dataclasses.replace(prior, prepare=prepare, sample=sample, process=process)


def _first_orders(half_width: np.ndarray, precision: float) -> tuple[int, ...]:
    """Choose the number of sines on each axis.

    What a basis leaves out of a Matérn-5/2 process goes as its finest detail to the power 5/2.
    """
    count = len(half_width)
    if count == 1:
        return (int(_MOST[0]),)
    detail = _DETAIL * np.clip((precision / 0.02) ** 0.4, 0.7, 1.4)
    # In steps of four, so that similar data share compiled code.
    return tuple(map(int, np.clip(4 * np.round(half_width / detail / 2), _FEWEST, _MOST)))


def _for_settings(
    orders: Sequence[int], lengths: np.ndarray, box: np.ndarray, settings: Settings
) -> tuple[int, ...]:
    """Take the orders that the user gave, or else enough for the prior's median lengths (K, D).

    With ``4 box / (π length)`` of them, the sines hold nine tenths of the variance. That is the
    least that is accepted, and half as many again are taken.
    """
    found = []
    for d, usual in enumerate(orders):
        needed = math.ceil(4 * box[d] / (math.pi * lengths[:, d].min()))
        given, length = settings.get((None, ORDERS[d])), HYPERPARAMETERS[1 + d]
        if given and given[0] < needed and any(name == length for _, name in settings):
            raise InputError(
                f"--hyper {length} is finer than {given[0]:g} basis functions can follow. Give "
                f"--hyper {ORDERS[d]}={needed} or more, or drop it."
            )
        found.append(int(given[0]) if given else max(usual, math.ceil(1.5 * needed)))
    return tuple(found)


def separated(process: GaussianProcess, problem: Problem) -> Constants:
    """Find the combination u of the R multiplicative sources that scales a whole target alike.

    Returns u for each function, ``overall`` (K, R), and for each point, ``overall_at_points`` (N,
    R). It is 0 where there is no such combination. With limits, ``room`` (K,) widens them for λ θ.
    """
    involved, fractions = (problem.design != 0).astype(float), problem.relative_sources
    # Functions that share a point are those of one target.
    own_points = involved @ (involved.T @ involved) > 0

    def overall(own: Array) -> Array:
        sizes = jnp.abs(fractions) * own[:, None]
        constant = ((sizes == 0) | (sizes > (1 - _TOLERANCE) * sizes.max(axis=0))).all(axis=0)
        rows = fractions * own[:, None] * constant
        products = rows.T @ rows
        ridge = (_RIDGE * products.trace() + 1e-100) * jnp.eye(len(products))
        root = inverse_cholesky(products + ridge)
        # The smallest shifts that raise all of these points by their own size.
        shifts = (root @ rows.sum(axis=0)) @ root
        exists = jnp.abs(rows @ shifts - own).max() < _TOLERANCE
        found = shifts / jnp.maximum(shifts @ shifts, 1e-100)
        if process.links[0].kind != LinkKind.TANH:
            exists &= jnp.abs((fractions - found) * own[:, None]).max() < _LARGEST_REST
        return jnp.where(exists, found, 0.0)

    found = jnp.stack([overall(own) for own in own_points.T])
    constants = {"overall": found, "overall_at_points": found[jnp.argmax(involved, axis=1)]}
    if process.links[0].kind == LinkKind.TANH:
        constants["room"] = 1 + _ROOM * jnp.linalg.norm(found, axis=1)
    return constants


def divided(
    process: GaussianProcess, at: Constants, functions: Array, normalization: Array | None
) -> Array:
    """Divide the functions (..., M, K) at the points of ``at`` by λ (..., K), if there is one.

    What the division takes beyond a limit is reflected.
    """
    if normalization is None:
        return functions
    functions = functions / normalization[..., None, :]
    if process.links[0].kind != LinkKind.TANH:
        return functions
    edges, middle = at["frame"][..., :-2], at["frame"][..., -2]
    amounts = jnp.sum(jnp.linalg.inv(edges) * (functions - middle)[..., None, :], axis=-1)
    amounts = jnp.clip(2 * jnp.clip(amounts, -1, 1) - amounts, -1, 1)
    return jnp.sum(edges * amounts[..., None, :], axis=-1) + middle


def own_sites(sites: Mapping[str, Numbers]) -> Constants:
    """Pick the sites that determine the functions under a smooth prior."""
    return {
        name: jnp.asarray(sites[name]) for name in (HYPER, WEIGHTS, NORMALIZATION) if name in sites
    }


@partial(jax.jit, static_argnums=0)
def deviations_of_draws(process: GaussianProcess, constants: Constants, hyper: Array) -> Array:
    """Return (chain, draw, W) the coefficients' prior deviations in each draw."""
    return jax.vmap(jax.vmap(partial(process.deviations, constants)))(hyper)


@partial(jax.jit, static_argnums=0)
def functions_of_draws(process: GaussianProcess, at: Constants, sites: Constants) -> Array:
    """Return (chain, draw, M, K) the functions at the points of ``at``, from `own_sites`."""
    deviations = deviations_of_draws(process, at, sites[HYPER])
    coefficients = deviations * sites[WEIGHTS].reshape(deviations.shape)
    found = process.functions(at, jax.vmap(jax.vmap(partial(process.departure, at)))(coefficients))
    return divided(process, at, found, sites.get(NORMALIZATION))
