"""A user's own prior, and the arithmetic by which a saved result evaluates it at new points."""

import dataclasses
import json
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers

from bayes_sf.bayes import sites
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.bayes.sites import RENAMED, Sites
from bayes_sf.core import expressions
from bayes_sf.core.types import Numbers
from bayes_sf.errors import InputError
from bayes_sf.usercode import UserFunction, call_by_name

_Q2 = 1
"""The place of Q² among an expression's arguments: x, Q², then the latent sites."""


def own_prior(function: UserFunction) -> Prior:
    """From NumPyro statements on the centres x and Q2 that return each function by name."""

    def sample(constants: dict[str, Array], grid: Grid) -> Array:
        x = grid.centres()
        centres = {name: v for name, v in (("x", grid.x), ("Q2", grid.Q2)) if v is not None}
        result = call_by_name(function, centres, "The prior")
        for name in grid.functions:
            if not isinstance(result, Mapping) or name not in result:
                raise InputError(f"The prior must return a dict that holds {name}.")
            if jnp.shape(result[name]) not in ((), x.shape):
                raise InputError(f"The prior must return one value of {name} for each cell.")
        return jnp.stack([result[name] * jnp.ones_like(x) for name in grid.functions], axis=1)

    name = getattr(function, "__name__", "function")
    return Prior(f"your own ({name})", lambda problem, grid: {}, sample)


def _run(prior: Prior, grid: Grid, given: Sites | None = None) -> tuple[Array, Sites, sites.Trace]:
    """The functions, the latent sites and the trace: at these values, or else at arbitrary ones."""
    found, random = [], np.random.default_rng(0)

    def value(site: sites.Site) -> Array | None:
        if given is not None:
            return given.get(site["name"])
        return sites.filled_with(lambda shape: random.uniform(-0.5, 0.5, shape), site)

    with handlers.block():
        trace = sites.run(lambda: found.append(prior.sample({}, grid)), jax.random.key(0), value)
    return found[0], {n: site["value"] for n, site in trace.items() if sites.is_latent(site)}, trace


def written_down(prior: Prior, grid: Grid) -> str:
    """JSON for `evaluate`. An InputError says why the prior is no function of one x and Q²."""

    def at(x: Array, q2: Array) -> Grid:
        return dataclasses.replace(grid, x=x, Q2=None if grid.Q2 is None else q2, bounds=None)

    def shapes(count: int) -> dict[str, tuple[int, ...]]:
        latent = jax.eval_shape(lambda x: _run(prior, at(x, x))[1], np.ones(count))
        return {name: each.shape for name, each in latent.items()}

    x, q2 = grid.places()
    q2, own = np.ones_like(x) if q2 is None else q2, shapes(len(x))
    try:
        others = [shapes(1), shapes(len(x) + 1)]
    except InputError as error:
        raise InputError(f"it works only for these {len(x)} cells ({error})") from error
    if by_cell := [name for name in own if any(other.get(name) != own[name] for other in others)]:
        raise InputError(f"its site {by_cell[0]!r} depends on the number of cells")
    names: list[str] = []

    def of_one(x: Array, q2: Array, *latent: Array) -> Array:
        functions, _, trace = _run(
            prior, at(x[None], q2[None]), dict(zip(own, latent, strict=True))
        )
        names.extend(trace)
        return functions[0]

    # The sites' distributions play no part once their values are drawn.
    examples = [np.ones(shape) for shape in ((), (), *own.values())]
    traced: expressions.Program = jax.make_jaxpr(of_one)(*examples)
    program: expressions.Program = getattr(traced, "jaxpr", traced)
    needed = dce_jaxpr(program, [True], instantiate=True)[0]
    try:
        expression = expressions.write_down(
            lambda *given: jax.core.eval_jaxpr(needed, traced.consts, *given)[0], *examples
        )
    except expressions.Unwritable as error:
        raise InputError(f"{error}, which a saved result cannot hold") from error

    @jax.jit
    def agrees(x: Array, q2: Array) -> Array:
        together, latent, _ = _run(prior, at(x, q2))
        alone = _at_points(expression, x, q2, *(latent[name] for name in own))
        return jnp.allclose(alone, together, 1e-9, 1e-12 * jnp.abs(together).max(), equal_nan=True)

    if not agrees(x, q2):
        raise InputError("its value in one cell depends on the others, as through x.mean()")
    # A result stores a site under another name if a quantity has taken its own.
    stored = [[name] if RENAMED + name in names else [RENAMED + name, name] for name in own]
    return json.dumps({"sites": stored, "expression": expression})


def _at_points(
    expression: expressions.Expression, x: Numbers, q2: Numbers, *latent: Array
) -> Array:
    return jax.vmap(lambda x, q2: expressions.evaluate(expression, x, q2, *latent))(x, q2)


def evaluate(
    written: str, draws: Mapping[str, np.ndarray], x: np.ndarray, q2: np.ndarray | None
) -> np.ndarray:
    """(chain, draw, M, K) from the sites (chain, draw, ...)."""
    content = json.loads(written)
    expression = content["expression"]
    if q2 is None and any(_Q2 in operands for _, operands, _ in expression["steps"]):
        raise InputError("The functions depend on Q2. Give a positive Q2 for each point.")
    latent = [next(draws[n] for n in names if n in draws) for names in content["sites"]]
    of_draw = partial(_at_points, expression, x, np.ones_like(x) if q2 is None else q2)
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(of_draw)))(*latent))
    if not (finite := np.isfinite(values).all(axis=(0, 1, 3))).all():
        raise InputError(f"Your prior is not finite at point {finite.argmin() + 1}. Leave it out.")
    return values
