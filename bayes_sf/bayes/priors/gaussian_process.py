"""Gaussian processes in x and Q², expanded in the basis functions of a box around the cells.

This is the Hilbert-space method of Solin and Särkkä (arXiv:1401.5508), with NumPyro's sines and a
Matérn-5/2 kernel. Each of K *latent functions* is

    g = mean + scale · Σ deviation(hyperparameters) · weight · basis function,

with unit normal weights, and has its own amplitude and lengths. There are D axes, J basis
functions, and W weights in all. A *coefficient* is a deviation times a weight.

Without bounds the axes are ln x and ln Q², and a constant joins the sines. With bounds they are
logit x and ln Q², the kernel is a product over the axes, and each axis has a constant of its own:
sines vanish at the walls, so they alone cannot hold a shape in x that does not change with Q².

The mean or scale of g is an `Envelope` that was fitted to the same data. Taken as exact, it would
decide what those data leave open, such as R from one beam energy. So the terms of its polynomial
are basis functions too, the *trend*, whose prior does not shrink with the amplitude.

The structure functions are ``θ = edges · a + middle``. Each amount a follows from its latent
function by a *link*, which keeps θ within the physical bounds:

======  ===================  =========================================
free    g                    no bound, as for xF3
log     exp g                θ ≥ 0, as for F2
share   a[of] / (1 + e^−g)   0 ≤ FL ≤ (1 + γ²) F2, so that g is ln R
tanh    tanh g               |A1| ≤ 1 and |A2| ≤ √R
======  ===================  =========================================

A *frame* (M, K, K + 2) holds, at each of M points, the edges (K, K), the middle (K,) and the mean
(K,) of g, side by side.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import spectral_density_matern
from scipy import special

from bayes_sf.array_checks import Numbers
from bayes_sf.messages import InputError
from bayes_sf.physics.envelope import Envelope

Constants = dict[str, Array]
"""``low``, ``half`` and ``box`` (D,): where the cells begin on each axis, half their range, and the
box's half-width in that unit. ``hyper`` (K, 1 + D, 2): the mean and width of the logarithm of the
amplitude and of each length, in half-ranges. ``middle``, ``envelope`` and ``sizes``: the prior's
scale, from `fit_envelope`. ``trend`` (T,): the prior deviation of each term of the trend.
``fractions`` (K, R): each multiplicative source's mean over the points that measure a function.
``room`` (K,), if any: the factor by which `smooth.separated` widens the limits.
"""

# The Matérn kernel's ν, for which a function has two derivatives.
_SMOOTHNESS = 2.5
# Data say far less about a share than about the whole, and a difference between targets is smooth,
# so those get the lower orders only. The keys are (is a share, is such a difference).
_REACH = {(False, False): np.inf, (True, False): 0.65, (False, True): 0.55, (True, True): 0.2}
RELATIVE_SIZE = 0.2
"""The prior's amplitude and level of a difference between targets, over those of a function."""
# The prior's median of a share's odds, such as R, unless the user gives a mean.
USUAL_RATIO = 0.2
# In place of a deviation of 0, by which the samplers would divide.
_NEGLIGIBLE = 1e-9


class LinkKind(IntEnum):
    """The kinds of link. Saved results hold these numbers."""

    FREE = 0
    LOG = 1
    SHARE = 2
    TANH = 3


# The prior deviation of g's overall level. With this, tanh g is about uniform.
_LEVEL = {LinkKind.FREE: 1.0, LinkKind.LOG: 1.0, LinkKind.SHARE: 1.0, LinkKind.TANH: 0.5}


class Link(NamedTuple):
    """How one function's amount follows from its latent function."""

    kind: LinkKind = LinkKind.FREE
    of: int = 0
    """For a share, the function that is the whole."""


def frame_of(edges: np.ndarray, middle: np.ndarray | None = None) -> np.ndarray:
    """Make the frame of these edges (M, K, K) and this middle (M, K), with g around 0."""
    zero = np.zeros(edges.shape[:2])
    return np.dstack([edges, zero if middle is None else middle, zero])


def within_bounds(bounds: np.ndarray) -> tuple[tuple[Link, ...], np.ndarray]:
    """Find the links and the frame that keep the combinations (M, rows, K) from being negative."""
    count, _, size = bounds.shape
    links, edges = [Link()] * size, np.tile(np.eye(size), (count, 1, 1))
    for row in sorted(np.moveaxis(bounds, 1, 0), key=np.count_nonzero):
        above, below = (np.flatnonzero((sign * row > 0).all(axis=0)) for sign in (1, -1))
        whole = above[0] if len(above) == 1 else -1
        is_part = len(below) == 1 and links[below[0]].kind == LinkKind.LOG
        if (
            whole < 0
            or np.any(row, axis=0).sum() != 1 + is_part
            or links[whole].kind == LinkKind.SHARE
        ):
            raise InputError(
                "positive-smooth takes bounds of the forms f ≥ 0 and 0 ≤ f ≤ c g. Use --prior "
                "positive for others."
            )
        links[whole] = Link(LinkKind.LOG)
        if is_part:
            links[below[0]] = Link(LinkKind.SHARE, int(whole))
            edges[:, below[0], below[0]] = -row[:, whole] / row[:, below[0]]
    return tuple(links), frame_of(edges)


def to_functions(links: Sequence[Link], frame: Array, latent: Array) -> Array:
    """Map the latent functions g to the structure functions θ, each (..., M, K)."""

    def amount(k: int) -> Array:
        kind, g = links[k].kind, latent[..., k]
        if kind == LinkKind.SHARE:
            return amount(links[k].of) * jax.nn.sigmoid(g)
        return g if kind == LinkKind.FREE else jnp.exp(g) if kind == LinkKind.LOG else jnp.tanh(g)

    return sum((frame[..., k] * amount(k)[..., None] for k in range(len(links))), frame[..., -2])


def to_latent(links: Sequence[Link], frame: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Map θ to g, each (M, K). The result is not finite where θ is on or beyond a bound."""
    amounts = np.linalg.solve(frame[..., :-2], (functions - frame[..., -2])[..., None])[..., 0]
    inverses = {LinkKind.FREE: np.positive, LinkKind.LOG: np.log, LinkKind.TANH: np.arctanh}
    with np.errstate(all="ignore"):
        columns = [
            special.logit(amount / amounts[:, link.of])
            if link.kind == LinkKind.SHARE
            else inverses[link.kind](amount)
            for link, amount in zip(links, amounts.T, strict=True)
        ]
    return np.stack(columns, axis=1)


def follows_envelope(link: Link, centred: bool) -> bool:
    """Tell whether the shape that the prior expects of a function comes from the data."""
    return link.kind in (LinkKind.FREE, LinkKind.LOG) and not centred


def axes(bounded: bool, x: Numbers, q2: Numbers | None) -> Numbers:
    """Return (M, D) the axes along which the process is stationary. 1.001 keeps x = 1 finite."""
    xp = jnp if isinstance(x, Array) or isinstance(q2, Array) else np
    first = x / (1.001 - x) if bounded else x
    return xp.log(xp.stack([first] if q2 is None else [first, q2], axis=1))


def _matern_spectrum(frequencies: Array, length: Array) -> Array:
    """Return the spectral density (J,) at frequencies (J, D), for lengths (D,) and amplitude 1."""
    return spectral_density_matern(frequencies.shape[1], _SMOOTHNESS, frequencies, 1.0, length)


@dataclass(frozen=True)
class GaussianProcess:
    """The structure of the expansion. Its numbers are `Constants`, so that it can be hashed."""

    bounded: bool
    """Whether it is ``positive-smooth``, with its own axes and kernel."""
    orders: tuple[int, ...]
    """(D,) how many sines each axis has."""
    links: tuple[Link, ...]
    centred: tuple[bool, ...]
    """(K,) whether the user gave the function's mean."""
    trend: tuple[int, ...] = ()
    """(T,) which terms of the envelope stand before the sines in the basis."""
    relative: tuple[int, ...] = ()
    """The latent functions that only add to those of the first target, as the deuteron's do to the
    proton's. Such a difference is small and smooth, and so takes few basis functions."""

    @cached_property
    def indices(self) -> np.ndarray:
        """(J, D) the order of each basis function on each axis, 0 being the constant."""
        every = np.array(list(itertools.product(*(range(m + 1) for m in self.orders))))
        if self.bounded:
            # A product of spectra falls fastest where both orders are high.
            reach = (every / self.orders).sum(axis=1)
            return every[np.argsort(reach, kind="stable")[: np.sum(reach <= 1 + 1e-9)]]
        sines = every[every.all(axis=1)]
        if len(self.orders) > 1:
            sines = sines[np.hypot(*((sines - 1) / self.orders).T) < 0.9]
        return np.vstack([every[:1], sines])

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """(K,) how many of the basis functions each latent function has. They add up to W."""
        reach = (self.indices / self.orders).sum(axis=1) if self.bounded else 0 * self.indices[:, 0]
        limits = (
            _REACH[link.kind == LinkKind.SHARE, k in self.relative]
            for k, link in enumerate(self.links)
        )
        return tuple(len(self.trend) + int(np.sum(reach <= limit)) for limit in limits)

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return (sum(self.counts),) if self.bounded else (len(self.links), self.counts[0])

    @cached_property
    def on_data_scale(self) -> np.ndarray:
        """(K,) the functions whose prior width is a multiple of the measured values."""
        return np.array([link.kind == LinkKind.FREE for link in self.links]) & ~np.array(
            self.centred
        )

    @cached_property
    def of_fixed_width(self) -> np.ndarray:
        """(W, K) which weights are the trend and the level of each of those functions."""
        first = np.concatenate([np.arange(count) <= len(self.trend) for count in self.counts])
        return first[:, None] * np.repeat(np.diag(self.on_data_scale), self.counts, axis=0)

    @property
    def linear(self) -> bool:
        return all(link.kind == LinkKind.FREE for link in self.links)

    def places(self, constants: Constants, x: Numbers, q2: Numbers | None) -> Numbers:
        """Return (M, D) the points' coordinates, scaled to run from −1 to 1 across the cells."""
        return (axes(self.bounded, x, q2) - constants["low"]) / constants["half"] - 1

    def at(
        self, constants: Constants, x: Array, q2: Numbers | None, frame: Numbers | None
    ) -> Constants:
        """Evaluate ``basis`` (M, T + J), ``scale`` and ``mean`` (M, K) at M points."""
        places, basis = self.places(constants, x, q2), jnp.ones(())
        for d, order in enumerate(self.orders):
            sines = eigenfunctions(places[:, d], constants["box"][d].reshape(1, 1), order)
            basis *= jnp.column_stack([jnp.ones(len(x)), sines])[:, self.indices[:, d]]
        envelope = Envelope(constants["middle"], constants["envelope"])
        q2 = jnp.ones_like(x) if q2 is None else jnp.asarray(q2)
        size = envelope(x, q2)[:, None] * constants["sizes"]
        basis = jnp.hstack([envelope.terms(x, q2)[:, np.array(self.trend, int)], basis])
        kinds = np.array([link.kind for link in self.links])
        found = {"basis": basis, "scale": jnp.where(kinds == LinkKind.FREE, size, 1.0)}
        usual = jnp.log(jnp.where(kinds == LinkKind.SHARE, USUAL_RATIO, size))
        mean = jnp.where(np.isin(kinds, (LinkKind.LOG, LinkKind.SHARE)), usual, 0.0)
        if frame is None:
            return found | {"mean": mean}
        mean = jnp.where(np.array(self.centred), frame[..., -1], mean)
        return found | {"mean": mean, "frame": jnp.asarray(frame)}

    def hyperparameters(self, constants: Constants, hyper: Array) -> tuple[Array, Array]:
        """Map unit normals (K, 1 + D) to amplitudes (K,) and lengths (K, D) in half-ranges."""
        values = jnp.exp(constants["hyper"][..., 0] + constants["hyper"][..., 1] * hyper)
        return values[:, 0], values[:, 1:]

    def deviations(self, constants: Constants, hyper: Array) -> Array:
        """Return (W,) the prior deviation of each coefficient, function after function."""
        needed = {name: constants[name] for name in ("hyper", "box", "trend") if name in constants}
        return self._deviations(needed, hyper.ravel())

    # The samplers call this from many places. Jitted, it is traced and lowered once for all.
    @partial(jax.jit, static_argnums=0)
    def _deviations(self, constants: Constants, hyper: Array) -> Array:
        amplitude, length = self.hyperparameters(constants, hyper.reshape(len(self.links), -1))
        spectrum = self._product if self.bounded else self._isotropic
        spectra = jax.vmap(spectrum, (None, 0))(constants["box"], length)
        variances = amplitude[:, None] ** 2 * spectra
        # Around a given curve the overall level is as free as the shape, and no more.
        usual = np.array([_LEVEL[link.kind] for link in self.links])
        usual[list(self.relative)] *= RELATIVE_SIZE
        level = jnp.where(np.array(self.centred), amplitude, usual)
        constant = np.arange(len(self.indices)) == 0
        deviations = jnp.sqrt(variances + constant * level[:, None] ** 2)
        if self.trend:
            fitted = np.array(list(map(follows_envelope, self.links, self.centred)))
            of_trend = np.where(fitted, 1.0, _NEGLIGIBLE)[:, None] * constants["trend"]
            deviations = jnp.hstack([of_trend, deviations])
        return jnp.concatenate([deviations[k, :count] for k, count in enumerate(self.counts)])

    def _isotropic(self, box: Array, length: Array) -> Array:
        frequencies = self.indices * (math.pi / 2 / box)
        return _matern_spectrum(frequencies, length) * self.indices.any(axis=1)

    def _product(self, box: Array, length: Array) -> Array:
        # An axis's constant takes about the variance that the walls take from its sines.
        r = math.sqrt(5) * 2 * box / length
        across = (1 + r + r**2 / 3) * jnp.exp(-r) + 1e-12
        constants, variance = 2 * across / (1 + across), jnp.ones(())
        for d, orders in enumerate(self.indices.T):
            frequencies = orders[:, None] * (math.pi / 2 / box[d])
            spectrum = _matern_spectrum(frequencies, length[d])
            variance *= jnp.where(orders == 0, constants[d], spectrum)
        return variance

    def departure(self, at: Constants, coefficients: Array) -> Array:
        """Return (M, K) the latent functions less their means, for coefficients (W,)."""
        parts = jnp.split(coefficients, np.cumsum(self.counts)[:-1])
        padded = [jnp.pad(part, (0, at["basis"].shape[1] - len(part))) for part in parts]
        # XLA multiplies by two vectors much faster than by a matrix of two columns.
        return at["scale"] * jnp.stack([at["basis"] @ each for each in padded], axis=1)

    def functions(self, at: Constants, departure: Array) -> Array:
        """Return the structure functions (M, K), for this `departure` at the points of ``at``."""
        latent = at["mean"] + departure
        if self.relative:
            own = np.array(self.relative)
            latent = latent.at[..., own].set(latent[..., : len(own)] + departure[..., own])
        if not self.bounded:
            return latent
        functions, middle = to_functions(self.links, at["frame"], latent), at["frame"][..., -2]
        return middle + at["room"] * (functions - middle) if "room" in at else functions
