"""The wide prior within the physical bounds.

Each bounded combination is half-normal. The site holds the logarithm of their total effect on the
data, and the logits of their shares: the data fix the total far better than the shares, and in
other coordinates that is a curved ridge.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayes_sf.bayes.priors.prior import CELLS, Grid, Prior
from bayes_sf.bayes.priors.wide import WIDTH, widths
from bayes_sf.core.linalg import dot, orthonormalize
from bayes_sf.core.problem import Problem
from bayes_sf.errors import InputError


def _amounts(site: Array, bounded: int) -> tuple[Array, Array]:
    """(..., K) how much of each edge, and the logarithms of the bounded amounts."""
    logs = site[..., :1] + jax.nn.log_softmax(site[..., :bounded].at[..., 0].set(0.0))
    return jnp.concatenate([jnp.exp(logs), site[..., bounded:]], axis=-1), logs


def _site(amounts: Array, bounded: int) -> Array:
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


def _prepare(problem: Problem, grid: Grid) -> dict[str, Array]:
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


def _sample(constants: dict[str, Array], grid: Grid) -> Array:
    bounded = constants["bounds"].shape[1]
    site = numpyro.sample(CELLS, _Cone(constants["width"], bounded).to_event(1))
    return jax.vmap(dot)(constants["edges"], _amounts(site, bounded)[0])


def _log_jacobian(constants: dict[str, Array], site: Array) -> Array:
    return _amounts(site, constants["bounds"].shape[1])[1].sum()


def _start(problem: Problem, constants: dict[str, Array]) -> dict[str, Array]:
    signal = problem.cells.sum(((problem.value - problem.offset) / problem.unit_error()) ** 2)
    return {CELLS: jnp.zeros(problem.shape).at[:, 0].set(jnp.log1p(signal) / 2)}


POSITIVE = Prior(
    f"within the physical bounds in each cell, half-normal with a width of {WIDTH:g} times what "
    "would explain the cell's largest value",
    _prepare,
    _sample,
    _start,
    "cells",
    log_jacobian=_log_jacobian,
    built_in=True,
)
