"""Pseudo-experiments: every point and every correlated source, drawn around known means.

An `Experiment` holds the true means and the kind of noise. Its random numbers depend only on the
seed, the number of the pseudo-experiment and the point. So any device can draw any
pseudo-experiment, and a checkpoint can resume. Stored checkpoints rely on this exact stream.

The normal numbers come from Threefry (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3",
SC 2011), which is JAX's own generator, followed by the Box–Muller transform. Both are written out
here because, on a CPU, JAX runs Threefry as a loop over whole arrays and calls libm for each
logarithm. As plain arithmetic the same steps fuse and vectorize, and run 2.8 times as fast.
"""

import dataclasses
import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.array_checks import Numbers
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, choose

NOISES = ("normal", "log-normal", "student-t", "poisson")
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
"""The bits by which the rounds of Threefry-2x32 rotate."""
_ONE = np.uint64(0x3FF0000000000000)
"""The bits of the float64 1.0. With random bits as its mantissa it is uniform from 1 to 2."""


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Turn two uint32 counters into two random uint32, by Threefry-2x32 with 20 rounds."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first, second = first + keys[0], second + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            first += second
            second = first ^ (second << bits | second >> (32 - bits))
        first += keys[(block + 1) % 3]
        second += keys[(block + 2) % 3] + np.uint32(block + 1)
    return first, second


def normals(key: Array, toys: Array, count: int) -> Array:
    """Draw standard normals (count, T) for the pseudo-experiments numbered ``toys`` (T,)."""
    pairs = np.arange((count + 1) // 2, dtype=np.uint32)[:, None]
    high, low = threefry(key, toys.astype(jnp.uint32), jnp.asarray(pairs))
    bits = lax.optimization_barrier(high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64))
    return jnp.concatenate(box_muller(bits))[:count]


def box_muller(bits: Array) -> tuple[Array, Array]:
    """Turn each uint64 into two standard normals: √(−2 ln u) times the cosine and sine of 2πv.

    40 bits set u, so that the radius reaches 7.5, and 24 bits set v.
    """
    # Without the barrier XLA would compute the radius anew for each of the two.
    radius = lax.optimization_barrier(jnp.sqrt(-2 * _log(_fraction(bits >> 24, 40))))
    turns = _fraction(bits & np.uint64(0xFFFFFF), 24) - 0.5
    # Both are sines of an angle within a quarter turn of zero. These reflections are exact.
    reflected = 2 * jnp.clip(turns, -0.25, 0.25) - turns
    return radius * _sine(0.25 - jnp.abs(turns)), radius * _sine(reflected)


def _sine(turns: Array) -> Array:
    """Compute sin(2π turns) by its Taylor series, for at most a quarter turn either way."""
    terms = [(-1) ** n * math.tau ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(10)]
    return turns * _series(turns**2, terms)


def _fraction(integer: Array, width: int) -> Array:
    """Compute (integer + ½) / 2^width, which lies strictly between 0 and 1."""
    return _as_float(integer << (52 - width) | _ONE) - (1 - 2.0 ** -(width + 1))


def _log(value: Array) -> Array:
    """Compute ln(m 2^e) = e ln 2 + 2 artanh((m − 1) / (m + 1)), with m between √½ and √2."""
    lowest = np.float64(math.sqrt(0.5)).view(np.uint64)
    shifted = lax.bitcast_convert_type(value, jnp.uint64) + (_ONE - lowest)
    exponent = _as_float(shifted >> 52 | np.float64(2.0**52).view(np.uint64)) - (2.0**52 + 1023)
    mantissa = _as_float((shifted & np.uint64(2**52 - 1)) + lowest)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * _series(ratio**2, [2 / (2 * n + 1) for n in range(10)])


def _as_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _series(variable: Array, coefficients: list[float]) -> Array:
    """Sum a power series by Horner's rule."""
    total = variable * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * variable + coefficient
    return total


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Experiment:
    """The distribution from which pseudo-experiments are drawn."""

    problem: Problem
    """Its values are the true means, and its errors the true standard deviations."""
    key: Array
    """(2,) uint32, the key of Threefry."""
    exposure: Numbers | None
    """(N,) counts per unit of value, for Poisson noise."""
    root: Numbers | None
    """(N, N) the Cholesky factor of the noise apart from the sources, if that is dense."""
    noise: str = field(metadata={"static": True})
    nu: float = field(metadata={"static": True})
    errors_from_data: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        problem: Problem,
        seed: int,
        noise: str = "normal",
        *,
        nu: float = 5.0,
        exposure: Numbers | float | None = None,
        errors: str = "true",
    ) -> "Experiment":
        """Make the experiment around a problem's values, or refuse a noise that cannot serve.

        Every noise has the problem's means and standard deviations, except that counts have the
        variance of Poisson's distribution. ``errors`` is ``"true"`` or ``"data"``: see `measured`.
        """
        noise = choose(noise, NOISES, "noise")
        from_data = choose(errors, ("true", "data"), "kind of errors") == "data"
        mean, root, counting = np.asarray(problem.value), None, None
        if problem.covariance is not None:
            if noise != "normal" or from_data:
                raise InputError(
                    "With a covariance matrix, only normal noise and true errors work."
                )
            whole = np.array(problem.covariance)
            np.fill_diagonal(whole, np.asarray(problem.own_error()) ** 2)
            root = np.linalg.cholesky(whole)
        if (noise in ("log-normal", "poisson") or from_data) and (mean <= 0).any():
            raise InputError(
                f"The true mean of point {np.argmax(mean <= 0) + 1} is not positive. Use normal "
                "noise and true errors."
            )
        if noise == "student-t" and not 2 < nu < np.inf:
            raise InputError(f"nu is {nu:g}. Student's t has a standard deviation only above 2.")
        if noise == "poisson":
            if exposure is None or not (np.asarray(exposure) > 0).all():
                raise InputError("Poisson noise needs a positive exposure. Give --exposure.")
            counting = np.asarray(exposure, float) * np.ones_like(mean)
            problem = problem.replace(error=np.sqrt(mean / counting))
        key = np.random.SeedSequence(checked_seed(seed)).generate_state(2)
        return cls(problem, jax.device_put(key), counting, root, noise, float(nu), from_data)

    def keys(self, toys: Array, purpose: int) -> Array:
        """Return a JAX key (T,) for each pseudo-experiment. Each ``purpose`` has its own keys."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), purpose)
        return jax.vmap(jax.random.fold_in, (None, 0))(key, toys.astype(jnp.uint32))

    @jax.jit
    def draw(self, toys: Array) -> Array:
        """Draw the values (N, T) of the pseudo-experiments with these numbers.

        The correlated sources first shift the means, and each point then scatters around its own.
        """
        problem = self.problem
        points, additive = problem.sources.shape
        count = additive + problem.relative_sources.shape[1]
        mean = problem.value[:, None]
        if count:
            shifts = normals(~self.key, toys, count)
            mean *= 1 + problem.relative_sources @ shifts[additive:]
            mean += problem.sources @ shifts[:additive]
        if self.exposure is not None:
            rates = jnp.maximum(mean, 0) * self.exposure[:, None] * jnp.ones(len(toys))
            counts = jax.vmap(jax.random.poisson, (0, 1), 1)(self.keys(toys, 0), rates)
            return counts / self.exposure[:, None]
        if self.noise == "student-t":
            unit = jax.vmap(lambda key: jax.random.t(key, self.nu, (points,)), out_axes=1)
            z = unit(self.keys(toys, 0)) * (1 - 2 / self.nu) ** 0.5
        else:
            z = normals(self.key, toys, points)
        if self.noise == "log-normal":
            width = jnp.sqrt(jnp.log1p((problem.error / problem.value) ** 2))[:, None]
            return mean * jnp.exp(width * z - width**2 / 2)
        return mean + (problem.error[:, None] * z if self.root is None else self.root @ z)

    def measured(self, value: Array) -> Problem:
        """Return the problem as an experimenter who measured these values (N,) would state it.

        Errors from the data are √counts, or the true fraction of the value that was drawn.
        """
        problem, error = self.problem, self.problem.error
        if self.errors_from_data and self.exposure is not None:
            error = jnp.sqrt(jnp.maximum(value * self.exposure, 1)) / self.exposure
        elif self.errors_from_data:
            error = error * jnp.abs(value / problem.value)
        return dataclasses.replace(problem, value=value, error=error)


def checked_seed(seed: int) -> int:
    """Return the seed, unless it lies outside what both NumPy and JAX take."""
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed is {seed}. Give a whole number from 0 to 2⁶³ − 1.")
    return seed
