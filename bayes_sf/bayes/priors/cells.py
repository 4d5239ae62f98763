"""The priors that are independent from cell to cell: ``flat``, ``normal`` and ``positive``.

``positive`` has two forms. Where some combinations of the functions cannot be negative, such as FL,
the allowed region is a cone, and the amount of each of its edges is half-normal (`POSITIVE`). The
site then holds the logarithm of the amounts' total effect on the data, and the logits of their
shares. The data fix the total far better than the shares, and in other coordinates that is a curved
ridge.

Where the functions are bounded on both sides, as spin asymmetries are, the region is a box, and the
prior is uniform in it (`BOX`). `Grid.bounds` is then (B, K, K + 1): each cell's functions are
``edges · u + middle`` for u in the cube |u| ≤ 1, and the last column is that middle.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, ops
from jax.scipy.special import erf

from bayes_sf.bayes.priors.prior import CELLS, Constants, Grid, Prior
from bayes_sf.estimators.cell import factorize
from bayes_sf.estimators.linalg import dot, orthonormalize
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

WIDTH = 10.0
"""The prior's width over the size that the data need. It is so wide that it hardly narrows the
posterior.
"""

# The higher this power, the nearer to the walls a rescaling stays a plain division.
_POWER = 8


def widths(problem: Problem) -> Array:
    """Return (B, K) `WIDTH` times what each function would need to explain its cell alone."""
    count = problem.shape[0]
    size = jnp.abs(problem.value - problem.offset) + problem.total_error()
    reach = ops.segment_max(jnp.abs(problem.design), problem.cell, count)
    return WIDTH * ops.segment_max(size, problem.cell, count)[:, None] / reach


def _plain_prepare(problem: Problem, grid: Grid) -> Constants:
    return {"width": widths(problem), "basis": factorize(problem)[1]}


def _plain_start(problem: Problem, constants: Constants) -> Constants:
    """Start at the functions that come closest to making every mean positive, as counts need."""
    error = problem.unit_error()
    positive = jnp.abs(problem.value) + error - problem.offset
    seen = problem.cells.project(factorize(problem)[0], positive / error)
    return {CELLS: jnp.sum(constants["basis"] * seen[:, None], axis=-1)}


def _flat(constants: Constants, grid: Grid) -> Array:
    shape = constants["width"].shape
    return numpyro.sample(CELLS, dist.ImproperUniform(dist.constraints.real, (), shape))


def _normal(constants: Constants, grid: Grid) -> Array:
    return numpyro.sample(CELLS, dist.Normal(0.0, constants["width"]).to_event(2))


FLAT = Prior(
    "flat in each cell", _plain_prepare, _flat, _plain_start, "cells", gaussian=True, built_in=True
)
NORMAL = Prior(
    f"normal in each cell, around 0, with a width of {WIDTH:g} times what each function would "
    "need to explain the cell's largest value alone",
    _plain_prepare,
    _normal,
    _plain_start,
    "cells",
    gaussian=True,
    built_in=True,
)


def _amounts(site: Array, bounded: int) -> tuple[Array, Array]:
    """Return the amount of each edge (..., K), and the logarithms of the first ``bounded``."""
    logs = site[..., :1] + jax.nn.log_softmax(site[..., :bounded].at[..., 0].set(0.0))
    return jnp.concatenate([jnp.exp(logs), site[..., bounded:]], axis=-1), logs


def _site(amounts: Array, bounded: int) -> Array:
    """Invert `_amounts`."""
    total = amounts[..., :bounded].sum(axis=-1, keepdims=True)
    logits = jnp.log(amounts[..., 1:bounded] / amounts[..., :1])
    return jnp.concatenate([jnp.log(total), logits, amounts[..., bounded:]], axis=-1)


class _Cone(dist.Distribution):
    """The density of `_site` for normal amounts, of which the bounded ones are positive."""

    support = dist.constraints.real_vector
    arg_constraints: ClassVar[dict[str, dist.constraints.Constraint]] = {}
    pytree_data_fields = ("width",)
    pytree_aux_fields = ("bounded",)

    def __init__(self, width: Array, bounded: int) -> None:
        self.width, self.bounded = width, bounded
        super().__init__(width.shape[:-1], width.shape[-1:])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        amounts = dist.Normal(0.0, self.width).sample(key, sample_shape)
        bounded = jnp.arange(self.width.shape[-1]) < self.bounded
        return _site(jnp.where(bounded, jnp.abs(amounts), amounts), self.bounded)

    def log_prob(self, value: Array) -> Array:
        amounts, logs = _amounts(value, self.bounded)
        normal = dist.Normal(0.0, self.width).log_prob(amounts).sum(axis=-1)
        return normal + (logs + jnp.log(2.0)).sum(axis=-1)


def _positive_prepare(problem: Problem, grid: Grid) -> Constants:
    """Find the cone's edges, each scaled to move its cell's data by one standard deviation."""
    if grid.bounds is None:
        raise InputError(
            f"No bound is known on {', '.join(grid.functions)}. Choose another prior, or write "
            "your own."
        )
    bounds = jnp.asarray(grid.bounds)
    functions, bounded = problem.shape[1], bounds.shape[1]

    def complete(bounds: Array) -> Array:
        basis, _, kept = orthonormalize(jnp.hstack([bounds.T, jnp.eye(functions)]))
        free = basis.T[bounded + jnp.argsort(~kept[bounded:])[: functions - bounded]]
        return jnp.linalg.inv(jnp.vstack([bounds, free]))

    edges = jax.vmap(complete)(bounds)
    effect = jnp.sum(problem.design[..., None] * edges[problem.cell], axis=1)
    width = widths(problem.replace(design=effect))
    scale = jnp.sqrt(problem.cells.sum((effect / problem.unit_error()[:, None]) ** 2))
    return {"edges": edges / scale[:, None], "width": width * scale, "bounds": bounds}


def _positive_sample(constants: Constants, grid: Grid) -> Array:
    bounded = constants["bounds"].shape[1]
    site = numpyro.sample(CELLS, _Cone(constants["width"], bounded).to_event(1))
    return jax.vmap(dot)(constants["edges"], _amounts(site, bounded)[0])


def _log_jacobian(constants: Constants, site: Array) -> Array:
    return _amounts(site, constants["bounds"].shape[1])[1].sum()


def _positive_start(problem: Problem, constants: Constants) -> Constants:
    signal = problem.cells.sum(((problem.value - problem.offset) / problem.unit_error()) ** 2)
    return {CELLS: jnp.zeros(problem.shape).at[:, 0].set(jnp.log1p(signal) / 2)}


POSITIVE = Prior(
    f"within the physical bounds in each cell, half-normal with a width of {WIDTH:g} times what "
    "would explain the cell's largest value",
    _positive_prepare,
    _positive_sample,
    _positive_start,
    "cells",
    log_jacobian=_log_jacobian,
    built_in=True,
)


def _box_prepare(problem: Problem, grid: Grid) -> Constants:
    box = jnp.asarray(grid.bounds)
    edges = box[..., :-1]
    return {"edges": edges, "inverse": jnp.linalg.inv(edges), "middle": box[..., -1]}


def _from_cube(constants: Constants, cube: Array) -> Array:
    return jnp.sum(constants["edges"] * cube[:, None], axis=-1) + constants["middle"]


def _box_sample(constants: Constants, grid: Grid) -> Array:
    normal = numpyro.sample(CELLS, dist.Normal().expand(constants["middle"].shape).to_event(2))
    return _from_cube(constants, erf(normal / 2**0.5))


def rescaled(constants: Constants, functions: Array, scale: Array) -> Array:
    """Divide the functions (B, K) by ``scale`` inside the box, but leave its walls in place."""
    cube = jnp.sum(constants["inverse"] * (functions - constants["middle"])[:, None], axis=-1)
    near_wall = cube**_POWER
    divisor = (scale**_POWER * (1 - near_wall) + near_wall) ** (1 / _POWER)
    return _from_cube(constants, cube / divisor)


def _box_start(problem: Problem, constants: Constants) -> Constants:
    return {CELLS: jnp.zeros(problem.shape)}


BOX = Prior(
    "uniform within the physical limits in each cell",
    _box_prepare,
    _box_sample,
    _box_start,
    "cells",
    built_in=True,
)
