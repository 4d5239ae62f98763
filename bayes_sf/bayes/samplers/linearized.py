"""The Gaussian approximation by which the chains of a smooth prior are whitened.

With the points' means taken to first order around the mode, the W weights of the basis functions
and the S shifts of the sources are Gaussian at any hyperparameters, and integrate out. The shifts
are eliminated once. That leaves one W × W Cholesky factorization for each value of the
hyperparameters, whatever the number of points.

The weights depend strongly on the hyperparameters. But in the coordinates z that `Conditional`
whitens the two are nearly independent, so a step at fixed z is nearly one in the hyperparameters'
marginal posterior. All this only guides the chains: `kernel` accepts their steps by the true
density.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.gaussian_process import GaussianProcess, LinkKind
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.samplers import coordinates
from bayes_sf.bayes.samplers.normalizations import Rescaling, Shear, fit_rescaling, fit_shear
from bayes_sf.bayes.samplers.proposal import Proposal, fit_proposal
from bayes_sf.bayes.sites import Sites
from bayes_sf.estimators.linalg import gram, inverse_cholesky
from bayes_sf.estimators.shifts import Shifts

# The search for the mode takes at least `_FEWEST_TURNS` iterations and at most `_MOST_TURNS`. Only
# the first `_FULL_TURNS` are sure to take full steps.
_FEWEST_TURNS, _FULL_TURNS, _MOST_TURNS = 4, 8, 40
# The step that ends the search, in σ of the posterior, and the longest, in σ of the prior.
_SETTLED, _LONGEST_STEP = 0.1, 1.0
# The draws of the shifts to which a `Rescaling` is fitted, and their width in standard deviations.
_SAMPLES, _SAMPLED_WIDTH = 128, 1.5


class Quadratic(NamedTuple):
    """The log-likelihood ``pull · c − cᵀ gram c / 2`` of the basis functions' coefficients c (W,).

    Given c, the shifts (S,) have the mean ``shifts − response c``, and the covariance
    ``shift_root shift_rootᵀ``.
    """

    gram: Array
    pull: Array
    shifts: Array
    response: Array
    shift_root: Array


class Linearized(NamedTuple):
    """All that a chain needs to follow the posterior from its mode."""

    likelihood: Quadratic
    rescaling: Rescaling | None
    shear: Shear | None
    """Its terms are coefficients, so that they move the means alike at any hyperparameters."""
    proposal: Proposal

    @property
    def size(self) -> int:
        """The number of whitened coordinates, W + S."""
        return len(self.likelihood.pull) + len(self.likelihood.shifts)


Straightened = Linearized | tuple[Quadratic, Rescaling | None, Shear | None]
"""A `Linearized`, or its first three fields while the proposal is still being fitted."""


class Conditional(NamedTuple):
    """The Gaussian of the weights at given hyperparameters. Coefficients are scales × weights."""

    hyper: Array
    """(K, H)"""
    scales: Array
    lower: Array
    """The precision is ``lower lowerᵀ``."""
    centre: Array
    """``lowerᵀ`` times the mean."""

    def log_volume(self) -> Array:
        """Return the logarithm of the Jacobian of the map from z to the weights."""
        return -jnp.log(self.lower.diagonal()).sum()


def _scales(model: Model, hyper: Array) -> Array:
    """Return (W,) the prior standard deviations of the coefficients."""
    return model.process.deviations(model.constants, hyper)


def _precision(likelihood: Quadratic, scales: Array) -> Array:
    return jnp.eye(len(scales)) + scales * likelihood.gram * scales[:, None]


def condition(model: Model, likelihood: Quadratic, hyper: Array) -> Conditional:
    """Factorize the weights' precision, ``I + diag(scales) gram diag(scales)``, at these values."""
    return _with_scales(likelihood, hyper, _scales(model, hyper))


def _with_scales(likelihood: Quadratic, hyper: Array, scales: Array) -> Conditional:
    # The matrix is symmetric, and its transpose lies in memory as LAPACK wants it.
    lower = jnp.linalg.cholesky(_precision(likelihood, scales).T, symmetrize_input=False)
    centre = solve_triangular(lower, scales * likelihood.pull, lower=True)
    return Conditional(hyper, scales, lower, centre)


def to_sites(model: Model, fit: Straightened, given: Conditional, z: Array) -> Sites:
    """Map W + S whitened coordinates z to the model's sites, at the given hyperparameters."""
    likelihood, rescaling, shear = fit[:3]
    of_weights, of_shifts = jnp.split(z, [len(given.scales)])
    weights = solve_triangular(given.lower, given.centre + of_weights, lower=True, trans=1)
    sites = {HYPER: given.hyper}
    if len(of_shifts):
        mean = likelihood.shifts - likelihood.response @ (given.scales * weights)
        if rescaling is not None:
            mean += rescaling.of(mean, _is_logarithmic(model))
        sites["shifts"] = mean + likelihood.shift_root @ of_shifts
    if shear is not None:
        weights += shear(sites["shifts"]) / given.scales
    return sites | {WEIGHTS: weights.reshape(model.process.weights_shape)}


class HyperMode(NamedTuple):
    """The mode of the hyperparameters' marginal posterior, or the state of the search for it."""

    likelihood: Quadratic
    expanded_at: tuple[Array, Array]
    """The departure and the shifts around which that was taken."""
    hyper: Array
    root: Array
    """The hyperparameters' covariance is about ``root rootᵀ``."""
    departure: Array
    """(B, K) of the latent functions from their mean, at which to linearize next."""
    shifts: Array
    distance: Array
    """How far the mode moved last."""
    turns: Array


def search_mode(model: Model) -> HyperMode:
    """Find the mode of the hyperparameters' marginal, and linearize the likelihood there.

    Gauss-Newton steps in the weights and shifts alternate with Fisher scoring of the
    hyperparameters.
    """
    process, sources = model.process, model.source_count
    size, hypers = sum(process.counts), model.constants["hyper"][..., 0].size
    curved = np.array([link.kind != LinkKind.FREE for link in process.links])

    def turn(old: HyperMode) -> HyperMode:
        hyper = old.hyper
        likelihood, rows = _expand(model, old.departure, old.shifts, old.turns == 0)
        if model.problem.relative_sources.size and _proportional(process).any():
            likelihood = _with_volume(model, likelihood, rows, hyper, old.shifts)
        coefficients, slope, information = _score(model, likelihood, hyper)
        root = inverse_cholesky(information).T
        step = root @ (slope @ root)
        step /= jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1.0)
        move = process.departure(model.constants, coefficients) - old.departure
        # The linearization of an exponential holds for a step of about 1. Half steps damp a search
        # that oscillates.
        longest = jnp.abs(move * curved).max()
        share = jnp.where(curved.any() & (old.turns >= _FULL_TURNS), 0.5, 1.0)
        return HyperMode(
            likelihood,
            (old.departure, old.shifts),
            hyper + share * step,
            root,
            old.departure + share * jnp.where(curved, jnp.clip(move, -1, 1), move),
            likelihood.shifts - likelihood.response @ coefficients,
            jnp.maximum(jnp.linalg.norm(slope @ root), 5 * longest),
            old.turns + 1,
        )

    def unsettled(search: HyperMode) -> Array:
        moving = (search.distance > _SETTLED) & (search.turns < _MOST_TURNS)
        return moving | (search.turns < _FEWEST_TURNS)

    shapes = ((size, size), (size,), (sources,), (sources, size), (sources, sources))
    blank = Quadratic(*map(jnp.zeros, shapes))
    hyper, nothing, zero = jnp.zeros(hypers), jnp.zeros(model.problem.shape), jnp.zeros(())
    origin = (nothing, blank.shifts)
    first = HyperMode(blank, origin, hyper, jnp.eye(hypers), *origin, zero, zero.astype(int))
    return lax.while_loop(unsettled, turn, first)


def linearize(model: Model, thorough: bool = True) -> Linearized:
    """Fit the proposal and the maps for large normalizations, around the mode."""
    search = model.mode or search_mode(model)
    likelihood, mode = search.likelihood, search.hyper

    kinds, rescaling, shear = [link.kind for link in model.process.links], None, None
    if model.problem.relative_sources.size:
        rescaling = _rescaling(model, search)
        # Otherwise all functions change their scale along a straight line in the weights.
        if LinkKind.TANH in kinds or {LinkKind.LOG, LinkKind.FREE} <= set(kinds):
            shear = _shear(model, likelihood, mode, rescaling)

    def log_marginal(samples: Array) -> Array:
        def one(sample: tuple[Array, Array]) -> Array:
            given = _with_scales(likelihood, *sample)
            if shear is None:
                squares = given.centre @ given.centre - jnp.sum(given.hyper**2)
                return squares / 2 + given.log_volume()
            # Far along a bent ridge the linearized likelihood has modes that the true one lacks.
            z = jnp.zeros(len(given.scales) + model.source_count)
            sites = to_sites(model, (likelihood, rescaling, shear), given, z)
            return given.log_volume() - coordinates.energy(model, sites)

        return lax.map(one, (samples, jax.vmap(partial(_scales, model))(samples)))

    roots = search.root.reshape(len(kinds), -1, mode.size)
    proposal = fit_proposal(log_marginal, mode.reshape(len(kinds), -1), roots @ roots.mT, thorough)
    return Linearized(likelihood, rescaling, shear, proposal)


def _is_logarithmic(model: Model) -> bool:
    return any(link.kind == LinkKind.LOG for link in model.process.links)


def _proportional(process: GaussianProcess) -> np.ndarray:
    """Tell (W,) which weights scale with the functions. The others act on a logarithm."""
    kinds = [link.kind for link in process.links]
    return np.repeat(np.isin(kinds, (LinkKind.FREE, LinkKind.TANH)), process.counts)


def _rescaling(model: Model, search: HyperMode) -> Rescaling:
    """Fit the `Rescaling` to draws of the shifts from the Gaussian approximation."""
    problem, likelihood, (departure, shifts) = model.problem, search.likelihood, search.expanded_at
    scales = _scales(model, search.hyper)
    root = inverse_cholesky(_precision(likelihood, scales)).T
    normals = _SAMPLED_WIDTH * np.random.default_rng(0).normal(size=(len(scales), _SAMPLES))
    functions = model.process.functions(model.constants, departure)
    mean, unshifted = (
        model.mean(functions, shifts),
        model.tangent(functions).mean(functions)[:, None],
    )
    stretch = problem.relative_sources @ shifts[problem.sources.shape[1] :]

    def best_shifts(shares: Array) -> Array:
        changes = unshifted * (1 + stretch[:, None]) * shares
        rows = jnp.hstack([problem.sources, problem.relative_sources * unshifted, changes])
        rows = model.likelihood.standardize(rows, mean, problem.value)
        return Shifts.of(rows[:, : len(shifts)], problem.stiff).solve(rows[:, len(shifts) :])[0]

    samples = (likelihood.response * scales) @ (root @ normals)
    relative, logarithmic = problem.relative_sources, _is_logarithmic(model)
    return fit_rescaling(shifts, relative, samples, best_shifts, logarithmic)


def _with_volume(
    model: Model, likelihood: Quadratic, rows: Array, hyper: Array, shifts: Array
) -> Quadratic:
    """Tilt the likelihood from the mode of the shifts to their mass, which can be several σ away.

    A normalization that rises by 1 % narrows each weight that the data decide by 1 %. The prior
    makes up for that in the weights of a fixed width: see `smooth.at_normalization`.
    """
    scales, relative = _scales(model, hyper), model.problem.relative_sources
    root = inverse_cholesky(_precision(likelihood, scales)).T
    process, fractions, rows = model.process, model.constants["fractions"], rows * scales
    leverage = (rows * (rows @ (root @ root.T))) @ _proportional(process)
    additive = model.problem.sources.shape[1]
    tilt = (process.of_fixed_width.sum(axis=0) / (1 + fractions @ shifts[additive:])) @ fractions
    tilt -= (leverage / (1 + relative @ shifts[additive:])) @ relative
    tilt = jnp.pad(tilt, (additive, 0))
    return likelihood._replace(
        pull=likelihood.pull - tilt @ likelihood.response,
        shifts=likelihood.shifts + likelihood.shift_root @ (tilt @ likelihood.shift_root),
    )


def _shear(model: Model, likelihood: Quadratic, hyper: Array, rescaling: Rescaling) -> Shear:
    """Fit the `Shear` to the true means, around the middle of the Gaussian approximation."""
    process, constants, value = model.process, model.constants, model.problem.value
    scales = _scales(model, hyper)
    root = inverse_cholesky(_precision(likelihood, scales)).T
    weights = root @ ((scales * likelihood.pull) @ root)
    response = likelihood.response * scales
    of_shifts = jnp.hstack([-response @ root, likelihood.shift_root])
    joint_root = jnp.vstack([jnp.pad(root, ((0, 0), (0, len(response)))), of_shifts])

    def mean(weights: Array, shifts: Array) -> Array:
        functions = process.functions(constants, process.departure(constants, scales * weights))
        column = model.mean(functions, shifts)[:, None]
        return model.likelihood.standardize(column, value, value)[:, 0]

    shifts, relative = likelihood.shifts - response @ weights, model.problem.relative_sources
    further = partial(rescaling.of, logarithmic=_is_logarithmic(model))
    shear = fit_shear(mean, weights, shifts, joint_root, relative.shape[1], further)
    return shear._replace(terms=scales[:, None] * shear.terms)


def _expand(model: Model, departure: Array, shifts: Array, first: Array) -> tuple[Quadratic, Array]:
    """Take `Model.mean` to first order around these latent functions and shifts.

    Returns the likelihood, and the rows (N, W) whose products are its ``gram``. In the ``first``
    iteration nothing is fitted yet, and the measured values stand in for the means.
    """
    problem, process, constants = model.problem, model.process, model.constants
    functions, linear = jax.linearize(partial(process.functions, constants), departure)
    if model.denominator is not None:
        # Functions without bounds start at 0, where no quotient has a tangent.
        start = constants["scale"] * (model.denominator > 0).any(axis=0)
        problem = model.tangent(jnp.where(first & process.linear, start, functions))
    units = jnp.broadcast_to(jnp.eye(problem.shape[1])[:, None], (problem.shape[1], *problem.shape))
    design = jnp.sum(jax.vmap(linear)(units)[:, problem.cell] * problem.design, axis=-1).T
    offset = problem.mean(functions) - jnp.sum(design * departure[problem.cell], axis=1)
    unshifted = jnp.where(first, problem.value, model.unshifted(functions, shifts))

    additive = problem.sources.shape[1]
    stretch = problem.relative_sources @ shifts[additive:]
    mean = unshifted * (1 + stretch) + problem.sources @ shifts[:additive]
    slopes = design * constants["scale"][problem.cell] * (1 + stretch[:, None])
    basis = constants["basis"][problem.cell]
    by_weight = [slopes[:, k, None] * basis[:, :count] for k, count in enumerate(process.counts)]
    target = problem.value - offset * (1 + stretch) + unshifted * stretch
    of_offset = constants.get("overall_at_points", 0.0) * (problem.offset * (1 + stretch))[:, None]
    by_shift = [problem.sources, problem.relative_sources * unshifted[:, None] + of_offset]
    rows = jnp.column_stack([*by_shift, *by_weight, target])
    rows = lax.optimization_barrier(model.likelihood.standardize(rows, mean, problem.value))

    sources = Shifts.of(rows[:, : len(shifts)], problem.stiff)
    best, left = sources.solve(rows[:, len(shifts) :])
    products = gram(jnp.vstack([left, best]))
    of_shifts = (best[:, -1], best[:, :-1], sources.root.right)
    return Quadratic(products[:-1, :-1], products[:-1, -1], *of_shifts), left[:, :-1]


def _score(model: Model, likelihood: Quadratic, hyper: Array) -> tuple[Array, Array, Array]:
    """Return the mean coefficients (W,), and the marginal's slope (H,) and information (H, H).

    With the weights' posterior mean m and covariance Σ, and J = d ln(scales) / d hyper, the slope
    is ``Jᵀ (m² + diag Σ − 1)`` and Fisher's information ``2 Jᵀ (I − Σ)² J``, squared entry by
    entry. The unit normal prior adds to both.
    """
    scales = _scales(model, hyper)
    jacobian = jax.jacfwd(lambda moved: jnp.log(_scales(model, moved)))(hyper)
    inverse = inverse_cholesky(_precision(likelihood, scales))
    mean = (inverse @ (scales * likelihood.pull)) @ inverse
    learnt = jnp.eye(len(scales)) - inverse.T @ inverse
    slope = (mean**2 - learnt.diagonal()) @ jacobian - hyper
    information = 2 * jacobian.T @ learnt**2 @ jacobian + jnp.eye(len(hyper))
    return scales * mean, slope, information
