"""A user's own prior, and the tables by which a saved result evaluates it at new points.

A saved result holds no code. So if the prior is a formula in x, Q² and a fixed set of parameters,
each draw of it is stored as a table over x and Q² (see `tabulation`).

A site is a named random variable of a NumPyro model, and is latent if it is not observed. K is the
number of structure functions, and P the number of latent parameters.
"""

import dataclasses
import json
import math
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from bayes_sf import tabulation
from bayes_sf.array_checks import Numbers
from bayes_sf.bayes import sites
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.bayes.sites import RENAMED, Sites
from bayes_sf.messages import InputError
from bayes_sf.tabulation import Domain, DrawTable, tabulate_draws
from bayes_sf.usercode import UserFunction, call_by_name

_Q2 = 1
"""The index of Q² among the arguments (x, Q², latent sites) of a formula in `from_steps`."""
_NEEDS_Q2 = "The functions depend on Q2. Give a positive Q2 for each point."


def own_prior(function: UserFunction) -> Prior:
    """Make a `Prior` from a user's NumPyro function.

    The function takes the x and Q2 of the cells' centres, samples its parameters, and returns a
    dict with the values of each structure function there.
    """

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
    """Run the prior at the given or at arbitrary sites. Returns the functions, sites and trace."""
    found, random = [], np.random.default_rng(0)

    def value(site: sites.Site) -> Array | None:
        if given is not None:
            return given.get(site["name"])
        return sites.filled_with(lambda shape: random.uniform(-0.5, 0.5, shape), site)

    with handlers.block():
        trace = sites.run(lambda: found.append(prior.sample({}, grid)), jax.random.key(0), value)
    return found[0], {n: site["value"] for n, site in trace.items() if sites.is_latent(site)}, trace


def tabulated(
    prior: Prior, grid: Grid, draws: Mapping[str, Numbers]
) -> tuple[str, dict[str, np.ndarray]]:
    """Tabulate each function over x and Q² in each draw, as JSON and arrays for `from_tables`.

    Returns the layout in JSON, and the arrays of the tables. Raises an InputError if the prior
    cannot be evaluated at one (x, Q²) independently of the other cells.
    """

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

    def of_one(point: Array, latent: Sites) -> Array:
        return _run(prior, at(point[:1], point[-1:]), latent)[0][0]

    @jax.jit
    def agrees(x: Array, q2: Array) -> Array:
        together, latent, trace = _run(prior, at(x, q2))
        names.extend(trace)
        alone = jax.vmap(of_one, (0, None))(jnp.column_stack([x, q2]), latent)
        return jnp.allclose(alone, together, 1e-9, 1e-12 * jnp.abs(together).max(), equal_nan=True)

    if not agrees(x, q2):
        raise InputError("its value in one cell depends on the others, as through x.mean()")

    def of_draw(points: Array, numbers: Array) -> Array:
        parts = jnp.split(numbers, np.cumsum([math.prod(shape) for shape in own.values()])[:-1])
        latent = {name: part.reshape(own[name]) for name, part in zip(own, parts, strict=True)}
        return jax.vmap(of_one, (0, None))(points, latent).T

    of_draws = jax.jit(jax.vmap(of_draw, (None, 0), 2))

    def function(k: int, points: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(of_draws(points, numbers))[k]

    # A site that has the name of a reported quantity, such as R, is stored with a prefix.
    stored = [[name] if RENAMED + name in names else [RENAMED + name, name] for name in own]
    cells = {"x": np.asarray(x)} | ({} if grid.Q2 is None else {"Q2": np.asarray(q2)})
    domain, numbers = Domain.around(cells), _numbers(_latent(stored, draws))
    arrays: dict[str, np.ndarray] = {}
    for k in range(len(grid.functions)):
        arrays |= tabulate_draws(partial(function, k), numbers, domain).arrays(f"prior_{k}")
    layout = {"sites": stored, "functions": len(grid.functions), "axes": list(cells)}
    return json.dumps(layout), arrays


def _latent(stored: list[list[str]], draws: Mapping[str, Numbers]) -> list[np.ndarray]:
    """Find each site (chain, draw, ...), under the first of its names that the draws have."""
    return [np.asarray(next(draws[n] for n in names if n in draws)) for names in stored]


def _numbers(latent: list[np.ndarray]) -> np.ndarray:
    """Put the sites side by side, as (draws of all chains, P)."""
    return np.hstack([each.reshape(math.prod(each.shape[:2]), -1) for each in latent])


def from_tables(
    layout: str,
    arrays: Mapping[str, np.ndarray],
    draws: Mapping[str, np.ndarray],
    x: np.ndarray,
    q2: np.ndarray | None,
) -> np.ndarray:
    """Look up the functions (chain, draw, M, K) at M points, for the sites (chain, draw, ...)."""
    content = json.loads(layout)
    if q2 is None and "Q2" in content["axes"]:
        raise InputError(_NEEDS_Q2)
    points = x[:, None] if q2 is None or "Q2" not in content["axes"] else np.column_stack([x, q2])
    latent, functions = _latent(content["sites"], draws), []
    for k in range(content["functions"]):
        if (found := DrawTable.read(arrays, f"prior_{k}").at(points, _numbers(latent))) is None:
            raise InputError(
                "The result keeps your prior for its own draws, and these are not among them. "
                "Slice the draws, but do not change them."
            )
        if not (held := np.isfinite(found).all(axis=1)).all():
            raise InputError(
                f"The result keeps your prior as a table, which does not hold it at x = "
                f"{x[held.argmin()]:.6g} (point {held.argmin() + 1}). The prior is not finite "
                "there or changes too abruptly, or the point is far from the data. Leave it out."
            )
        functions.append(found.T.reshape(*latent[0].shape[:2], len(x)))
    return np.stack(functions, axis=-1)


def from_steps(
    written: str, draws: Mapping[str, np.ndarray], x: np.ndarray, q2: np.ndarray | None
) -> np.ndarray:
    """Evaluate the functions (chain, draw, M, K) of a result that was saved in file format 3.

    That format holds no tables. It holds the prior's formula as a list of arithmetic operations, in
    the JSON ``written``.
    """
    content = json.loads(written)
    expression = content["expression"]
    if q2 is None and any(_Q2 in operands for _, operands, _ in expression["steps"]):
        raise InputError(_NEEDS_Q2)

    def of_draw(*latent: Array) -> Array:
        of_point = jax.vmap(lambda x, q2: tabulation.evaluate(expression, x, q2, *latent))
        return of_point(x, np.ones_like(x) if q2 is None else q2)

    values = np.asarray(jax.jit(jax.vmap(jax.vmap(of_draw)))(*_latent(content["sites"], draws)))
    if not (finite := np.isfinite(values).all(axis=(0, 1, 3))).all():
        raise InputError(f"Your prior is not finite at point {finite.argmin() + 1}. Leave it out.")
    return values
