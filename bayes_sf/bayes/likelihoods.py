"""How the measured values scatter around their means: normal, Student's t or Poisson.

The correlated sources are in the means already, so only the uncorrelated errors, or a covariance
matrix, enter here.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from bayes_sf.array_checks import is_concrete
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, choose

LIKELIHOODS = ("normal", "student-t", "poisson")


class _Counts(dist.Poisson):
    """Poisson's distribution, in which a mean that is not positive has no probability."""

    def log_prob(self, value: Array) -> Array:
        positive = self.rate > 0
        safe = dist.Poisson(jnp.where(positive, self.rate, 1.0), validate_args=False)
        return jnp.where(positive, safe.log_prob(value), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """One of `LIKELIHOODS`, with the scale of its noise. ``nu`` is Student's degrees of freedom."""

    name: str = field(metadata={"static": True})
    nu: float = field(metadata={"static": True})
    scale: Array
    """(N,) the errors, or the exposure for counts; or (N, N) the covariance's Cholesky factor."""

    @classmethod
    def of(cls, problem: Problem, name: str, nu: float, exposure: ArrayLike | None) -> "Likelihood":
        """Take the scale from the problem's errors or covariance, or from the exposure (N,)."""
        error = problem.own_error()
        if problem.covariance is not None:
            own = problem.covariance.at[jnp.diag_indices(len(error))].set(error**2)
            return cls(name, nu, jnp.linalg.cholesky(own))
        if name == "poisson":
            return cls(name, nu, jnp.asarray(exposure, float))
        # The scale is chosen so that the standard deviation equals the stated error.
        return cls(name, nu, error * (math.sqrt(1 - 2 / nu) if name == "student-t" else 1.0))

    def observed(self, value: Array) -> Array:
        """Return what the site ``value`` holds: the measured values, or the counts."""
        return jnp.round(value * self.scale) if self.name == "poisson" else value

    def distribution(self, mean: Array) -> dist.Distribution:
        """Return the distribution of `observed`, given the means (N,)."""
        if self.scale.ndim == 2:
            return dist.MultivariateNormal(mean, scale_tril=self.scale)
        if self.name == "poisson":
            return _Counts(mean * self.scale, validate_args=False)
        if self.name == "student-t":
            return dist.StudentT(self.nu, mean, self.scale)
        return dist.Normal(mean, self.scale)

    def pointwise(self, mean: Array, value: Array) -> Array:
        """Return (N,) the log-likelihood of each point, given the others, for leave-one-out."""
        if self.scale.ndim == 1:
            return self.distribution(mean).log_prob(self.observed(value))
        precision = cho_solve((self.scale, True), jnp.eye(len(mean)))
        diagonal = precision.diagonal()
        return dist.Normal(0.0, diagonal**-0.5).log_prob(precision @ (value - mean) / diagonal)

    def standardize(self, rows: Array, mean: Array, value: Array) -> Array:
        """Put rows (N, M) in units of the noise, as iteratively reweighted least squares does."""
        if self.scale.ndim == 2:
            return solve_triangular(self.scale, rows, lower=True)
        error = self.scale
        if self.name == "poisson":
            error = jnp.sqrt(jnp.maximum(mean * self.scale, 0.5)) / self.scale
        elif self.name == "student-t":
            error = jnp.sqrt((self.nu * self.scale**2 + (value - mean) ** 2) / (self.nu + 1))
        return rows / error[:, None]


def check(problem: Problem, name: str, nu: float, exposure: ArrayLike | None) -> str:
    """Refuse a likelihood that does not suit the problem, and return its name as spelled here."""
    name = choose(name, LIKELIHOODS, "likelihood")
    if problem.overlap is not None:
        raise InputError("A likelihood would count the points that cells share twice.")
    if name != "normal" and problem.covariance is not None:
        raise InputError(f"The {name} likelihood cannot take a covariance matrix. Use normal.")
    if name == "student-t" and not 2 < nu < math.inf:
        raise InputError(f"nu is {nu:g}. Student's t has a standard deviation only above 2.")
    if name == "poisson" and exposure is None:
        raise InputError("The poisson likelihood needs a column 'exposure'. Add it.")
    if name == "poisson" and is_concrete(problem.value, exposure):
        counts = np.asarray(problem.value) * np.asarray(exposure)
        whole = np.abs(counts - np.round(counts)) <= 0.01 + 1e-5 * counts
        if (bad := ~(whole & (counts >= 0) & (np.asarray(exposure) > 0))).any():
            raise InputError(
                f"Point {bad.argmax() + 1}: value × exposure is {counts[bad.argmax()]:g}, which "
                "is no count. Give the columns counts and exposure."
            )
    return name
