"""Fitting the shifts s of correlated sources to residuals r: the step that every fit shares.

With V the sources' columns, and all in units of the points' own errors, this is ridge regression:

    min |r − V s|² + |s|²,    cov s = (I + Vᵀ V)⁻¹

`Shifts` solves it by the normal equations, which lose as many digits as Vᵀ V has beside I. A
problem is called stiff if some own errors are so tiny beside the sources that this matters, as in
files that give a token uncorrelated error. It is then solved by `Pivoted`, which loses none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.estimators.linalg import Pair, gram, inverse_cholesky
from bayes_sf.estimators.problem import Problem

# The own error of a point that has none, as a share of its sources.
_TOKEN = 1e-14
# A difference below this share of its terms is rounding, which a heavy row must not magnify.
_ROUNDING = 16 * 2.0**-52


class CovarianceRoot(NamedTuple):
    """A matrix R (S, S) with ``R Rᵀ = cov s``.

    It is ``right`` alone or, given a ``left`` (S, M), the cheaper product ``I − left right``.
    """

    left: Array | None
    right: Array

    @classmethod
    def of_few(cls, rows: Array) -> "CovarianceRoot":
        """Find the root of ``(I + Vᵀ V)⁻¹`` for few rows V (M, S), from an M×M system."""
        return cls(rows.T, _woodbury(rows.T)[1] @ rows)

    def after(self, rows: Array) -> Array:
        """Compute ``rows @ R``."""
        return rows @ self.right if self.left is None else rows - (rows @ self.left) @ self.right

    def before(self, columns: Array) -> Array:
        """Compute ``R @ columns``."""
        moved = self.right @ columns
        return moved if self.left is None else columns - self.left @ moved

    def variances(self) -> Array:
        """Return the diagonal (S,) of ``R Rᵀ``."""
        if self.left is None:
            return jnp.sum(self.right**2, axis=1)
        return jnp.sum((jnp.eye(len(self.left)) - self.left @ self.right) ** 2, axis=1)


def _woodbury(tall: Array) -> tuple[Array, Array]:
    """Compute L and ``X = L⁻ᵀ (L + I)⁻¹``, where ``L Lᵀ = I + Hᵀ H`` for the ``tall`` matrix H.

    This is Woodbury's identity in the form of a root: I − H X Hᵀ, times its transpose, is
    ``(I + H Hᵀ)⁻¹``.
    """
    unit = jnp.eye(tall.shape[1])
    lower = jnp.linalg.cholesky(unit + tall.T @ tall, symmetrize_input=False)
    middle = solve_triangular(lower + unit, unit, lower=True)
    return lower, solve_triangular(lower, middle, lower=True, trans=1)


class Pivoted(NamedTuple):
    """Least squares for the rows of a matrix (m, n), with weights of any sizes.

    The n heaviest independent rows become the unknowns. In those, the other rows H are of order 1
    or less, so ``I + Hᵀ H`` is well conditioned, and small numbers keep their digits. So do
    derivatives, which a QR factorization's would not.

    Below the m rows stand n more, which hold an unknown at 0 ± 1 where it has a ``penalty``.
    """

    pivots: Array
    """(n,) the rows that became the unknowns."""
    others: Array
    """(m + n, n) H; zero in the pivots' rows."""
    middle: Array
    """(n, n) as `_woodbury` gives it."""
    q: Array
    """(m, n) the orthonormal basis ``weight · matrix @ t``, without the penalty's rows."""
    t: Array
    """(n, n) ``t tᵀ`` is the covariance of the unknowns."""

    @classmethod
    def of(cls, matrix: Array, weight: Array, penalty: Array | None = None) -> "Pivoted":
        """Factorize a matrix whose columns are of like size, with a ``weight`` (m,) for each row.

        ``penalty`` (n,) is 1 for an unknown that has a standard normal prior, as all do by default,
        and else 0.
        """
        points, count = matrix.shape
        held = jnp.eye(count) if penalty is None else jnp.diag(penalty.astype(float))
        matrix = jnp.vstack([matrix, held])
        length = lax.stop_gradient(jnp.linalg.norm(matrix, axis=1))
        length = jnp.where(length > 0, length, 1.0)
        matrix, weight = matrix / length[:, None], jnp.append(weight, jnp.ones(count)) * length

        if penalty is None:
            # A penalty's row outweighs all rounding, so the library's faster elimination will do.
            pivots = lax.linalg.lu(lax.stop_gradient(matrix * weight[:, None]))[2][:count]
        else:
            pivots = _heaviest_rows(*lax.stop_gradient((matrix, weight)))
        inverse = jnp.linalg.inv(matrix[pivots])
        shares = matrix @ inverse
        noise = jnp.abs(shares) < _ROUNDING * (jnp.abs(matrix) @ jnp.abs(inverse))
        shares = (shares - lax.stop_gradient(noise * shares)).at[pivots].set(0.0)
        others = shares * (weight[:, None] / weight[pivots])

        lower, middle = _woodbury(others)
        root = solve_triangular(lower, jnp.eye(count), lower=True).T
        q = (others @ root).at[pivots].set(root)
        return cls(pivots, others, middle, q[:points], inverse / weight[pivots] @ root)

    def reduce(self, columns: Array) -> Array:
        """Turn weighted columns (m, M) into (m + n, M) independent residuals, n of them exactly 0.

        Plain residuals would hold rounding in n more directions, which a later step would take
        for measurements.
        """
        columns = jnp.pad(columns, ((0, len(self.pivots)), (0, 0)))
        contrasts = (columns - self.others @ columns[self.pivots]).at[self.pivots].set(0.0)
        return contrasts - self.others @ (self.middle.T @ (self.others.T @ contrasts))

    def expand(self, reduced: Array) -> Array:
        """Apply the transpose of `reduce`. One after the other, they give the residuals (m, M)."""
        rest = reduced - self.others @ (self.middle @ (self.others.T @ reduced))
        return rest.at[self.pivots].set(-self.others.T @ rest)[: len(self.q)]


def _heaviest_rows(matrix: Array, weight: Array) -> Array:
    """Choose the n pivots of Gaussian elimination on the weighted rows, passing over rounding."""

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.abs(rest[:, k]) * weight)
        after = rest - jnp.outer(rest[:, k] / rest[pivot, k], rest[pivot])
        return jnp.where(jnp.abs(after) < _ROUNDING * jnp.abs(rest), 0.0, after), pivot

    return lax.scan(step, matrix, jnp.arange(matrix.shape[1]))[1]


def exact_error(problem: Problem) -> Array:
    """Return the points' own errors (N,), with a floor so low that no result shows it."""
    own = problem.own_error(_TOKEN)
    return _if_felt(own, problem.sources) if problem.stiff and problem.sources.size else own


@jax.custom_jvp
def _if_felt(own: Array, sources: Array) -> Array:
    return own


@_if_felt.defjvp
def _if_felt_jvp(primals: Pair, tangents: Pair) -> Pair:
    """Drop the derivative by an own error that is too small for any result to feel it.

    That is one below 10⁻⁸ of what the sources leave open at its point.

    The chain rule would give rounding, divided by that error, in place of the zero.
    """
    own, sources = lax.stop_gradient(primals)
    fit = Pivoted.of(sources, 1 / own)
    felt = jnp.ones(len(fit.others), bool).at[fit.pivots].set((fit.others**2).sum(axis=0) > 1e-16)
    return _if_felt(*primals), jnp.where(felt[: len(own)], tangents[0], 0.0)


class Shifts(NamedTuple):
    """The factorized fit of F unknowns, to residuals in units of their own errors."""

    visible: Array
    """(R, F) what a unit of each does to the residuals."""
    root: CovarianceRoot
    """The root of the unknowns' covariance."""
    pivoted: Pivoted | None = None

    @classmethod
    def of(cls, visible: Array, stiff: bool, penalty: Array | None = None) -> "Shifts":
        """Factorize the fit, with pivoting if the problem is ``stiff``.

        ``penalty`` (F,) is 1 for an unknown that has a standard normal prior, as all do by default,
        and else 0.
        """
        if stiff and visible.shape[1]:
            pivoted = Pivoted.of(visible, jnp.ones(len(visible)), penalty)
            return cls(visible, CovarianceRoot(None, pivoted.t), pivoted)
        penalty = jnp.ones(visible.shape[1]) if penalty is None else penalty.astype(float)
        return cls(
            visible, CovarianceRoot(None, inverse_cholesky(jnp.diag(penalty) + gram(visible)).T)
        )

    def basis(self) -> Array:
        """Return ``visible @ root`` (R, F). The best shifts are ``root @ basisᵀ @ residuals``."""
        return self.root.after(self.visible) if self.pivoted is None else self.pivoted.q

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        """Return the best shifts (F, M) for residuals (R, M), and the residuals that they leave."""
        if (pivoted := self.pivoted) is not None:
            shifts = pivoted.t @ (pivoted.q.T @ residuals)
            return shifts, pivoted.expand(pivoted.reduce(residuals))
        shifts = self.root.before(self.root.after(residuals.T @ self.visible).T)
        return shifts, residuals - self.visible @ shifts
