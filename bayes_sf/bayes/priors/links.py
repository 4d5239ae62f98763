"""Maps from unbounded latent functions g to structure functions θ within their bounds.

``θ = edges · a + middle``, where each amount a follows from g by its link:

======  ===================  =========================================
free    g                    no bound, as for xF3
log     exp g                θ ≥ 0, as for F2
share   a[of] / (1 + e^−g)   0 ≤ FL ≤ (1 + γ²) F2, so that g is ln R
tanh    tanh g               |A1| ≤ 1 and |A2| ≤ √R
======  ===================  =========================================

A *frame* (M, K, K + 2) holds, at each of M points, the edges (K, K), the middle (K,) and the mean
(K,) of g, side by side.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from bayes_sf.errors import InputError


class Kind(IntEnum):
    """Saved results hold these numbers."""

    FREE = 0
    LOG = 1
    SHARE = 2
    TANH = 3


class Link(NamedTuple):
    kind: Kind = Kind.FREE
    of: int = 0
    """For a share, the function that is the whole."""


def frame_of(edges: np.ndarray, middle: np.ndarray | None = None) -> np.ndarray:
    """From edges (M, K, K) and a middle (M, K), with g around 0."""
    zero = np.zeros(edges.shape[:2])
    return np.dstack([edges, zero if middle is None else middle, zero])


def within_bounds(bounds: np.ndarray) -> tuple[tuple[Link, ...], np.ndarray]:
    """The links and the frame for combinations (M, rows, K) that cannot be negative."""
    count, _, size = bounds.shape
    links, edges = [Link()] * size, np.tile(np.eye(size), (count, 1, 1))
    for row in sorted(np.moveaxis(bounds, 1, 0), key=np.count_nonzero):
        above, below = (np.flatnonzero((sign * row > 0).all(axis=0)) for sign in (1, -1))
        whole = above[0] if len(above) == 1 else -1
        is_part = len(below) == 1 and links[below[0]].kind == Kind.LOG
        if whole < 0 or np.any(row, axis=0).sum() != 1 + is_part or links[whole].kind == Kind.SHARE:
            raise InputError(
                "positive-smooth takes bounds of the forms f ≥ 0 and 0 ≤ f ≤ c g. Use --prior "
                "positive for others."
            )
        links[whole] = Link(Kind.LOG)
        if is_part:
            links[below[0]] = Link(Kind.SHARE, int(whole))
            edges[:, below[0], below[0]] = -row[:, whole] / row[:, below[0]]
    return tuple(links), frame_of(edges)


def to_functions(links: Sequence[Link], frame: Array, latent: Array) -> Array:
    """θ from g, each (..., M, K)."""

    def amount(k: int) -> Array:
        kind, g = links[k].kind, latent[..., k]
        if kind == Kind.SHARE:
            return amount(links[k].of) * jax.nn.sigmoid(g)
        return g if kind == Kind.FREE else jnp.exp(g) if kind == Kind.LOG else jnp.tanh(g)

    return sum((frame[..., k] * amount(k)[..., None] for k in range(len(links))), frame[..., -2])


def to_latent(links: Sequence[Link], frame: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """g from θ, each (M, K). It is not finite where θ is on or beyond a bound."""
    amounts = np.linalg.solve(frame[..., :-2], (functions - frame[..., -2])[..., None])[..., 0]
    inverses = {Kind.FREE: np.positive, Kind.LOG: np.log, Kind.TANH: np.arctanh}
    with np.errstate(all="ignore"):
        columns = [
            special.logit(amount / amounts[:, link.of])
            if link.kind == Kind.SHARE
            else inverses[link.kind](amount)
            for link, amount in zip(links, amounts.T, strict=True)
        ]
    return np.stack(columns, axis=1)
