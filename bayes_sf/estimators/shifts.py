"""The step that every fit shares: the best shifts s of sources with columns V, for residuals r.

    min |r − V s|² + |s|²,    cov s = (I + Vᵀ V)⁻¹

The normal equations lose as many digits as Vᵀ V has beside I. A stiff problem, in which some rows
are far heavier than others, is therefore solved by `Pivoted`, which loses none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.estimators.arrays import Arrays
from bayes_sf.estimators.linalg import gram, inverse_cholesky

# The own error of a point that has none, as a share of its sources.
_TOKEN = 1e-14
# A difference below this share of its terms is rounding, which a heavy row must not magnify.
_ROUNDING = 16 * 2.0**-52


class Root(NamedTuple):
    """An (S, S) matrix: ``right`` alone, or ``I − left right`` for a ``left`` (S, M)."""

    left: Array | None
    right: Array

    @classmethod
    def of_few(cls, rows: Array) -> "Root":
        """The root of ``(I + Vᵀ V)⁻¹`` for V (M, S), from an M×M system."""
        return cls(rows.T, _woodbury(rows.T)[1] @ rows)

    def after(self, rows: Array) -> Array:
        """``rows @ root``"""
        return rows @ self.right if self.left is None else rows - (rows @ self.left) @ self.right

    def before(self, columns: Array) -> Array:
        """``root @ columns``"""
        moved = self.right @ columns
        return moved if self.left is None else columns - self.left @ moved

    def variances(self) -> Array:
        """(S,) the diagonal of ``root rootᵀ``."""
        if self.left is None:
            return jnp.sum(self.right**2, axis=1)
        return jnp.sum((jnp.eye(len(self.left)) - self.left @ self.right) ** 2, axis=1)


def _woodbury(tall: Array) -> tuple[Array, Array]:
    """L and ``X = L⁻ᵀ (L + I)⁻¹``, for ``L Lᵀ = I + Hᵀ H``.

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
        """For columns of like size, ``weight`` (m,), and ``penalty`` (n,): 0 or, by default, 1."""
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
        """Weighted columns (m, M) as (m + n, M) independent residuals, of which n are exactly 0.

        Plain residuals would hold rounding in n more directions, which a later step would take
        for measurements.
        """
        columns = jnp.pad(columns, ((0, len(self.pivots)), (0, 0)))
        contrasts = (columns - self.others @ columns[self.pivots]).at[self.pivots].set(0.0)
        return contrasts - self.others @ (self.middle.T @ (self.others.T @ contrasts))

    def expand(self, reduced: Array) -> Array:
        """The transpose of `reduce`. One after the other, they give the rows' residuals (m, M)."""
        rest = reduced - self.others @ (self.middle @ (self.others.T @ reduced))
        return rest.at[self.pivots].set(-self.others.T @ rest)[: len(self.q)]


def _heaviest_rows(matrix: Array, weight: Array) -> Array:
    """(n,) the pivots of Gaussian elimination on the weighted rows; never one that is rounding."""

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.abs(rest[:, k]) * weight)
        after = rest - jnp.outer(rest[:, k] / rest[pivot, k], rest[pivot])
        return jnp.where(jnp.abs(after) < _ROUNDING * jnp.abs(rest), 0.0, after), pivot

    return lax.scan(step, matrix, jnp.arange(matrix.shape[1]))[1]


def exact_error(problem: Arrays) -> Array:
    """(N,) the own errors with no floor that a result would show, for additive sources."""
    own = problem.own_error(_TOKEN)
    return _inert(own, problem.sources) if problem.stiff and problem.sources.size else own


@jax.custom_jvp
def _inert(own: Array, sources: Array) -> Array:
    return own


@_inert.defjvp
def _inert_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """No result feels an error below 10⁻⁸ of what the sources leave open at that point.

    The chain rule would give rounding, divided by that error, in place of the zero.
    """
    own, sources = lax.stop_gradient(primals)
    fit = Pivoted.of(sources, 1 / own)
    felt = jnp.ones(len(fit.others), bool).at[fit.pivots].set((fit.others**2).sum(axis=0) > 1e-16)
    return _inert(*primals), jnp.where(felt[: len(own)], tangents[0], 0.0)


class Shifts(NamedTuple):
    """The factorized fit of F unknowns, to residuals in units of their own errors."""

    visible: Array
    """(R, F) what a unit of each does to the residuals."""
    root: Root
    """Times its transpose, their covariance."""
    pivoted: Pivoted | None = None

    @classmethod
    def of(cls, visible: Array, stiff: bool, penalty: Array | None = None) -> "Shifts":
        """``penalty`` (F,) is 1 for an unknown that is 0 ± 1 beforehand, as all are by default."""
        if stiff and visible.shape[1]:
            pivoted = Pivoted.of(visible, jnp.ones(len(visible)), penalty)
            return cls(visible, Root(None, pivoted.t), pivoted)
        penalty = jnp.ones(visible.shape[1]) if penalty is None else penalty.astype(float)
        return cls(visible, Root(None, inverse_cholesky(jnp.diag(penalty) + gram(visible)).T))

    def basis(self) -> Array:
        """(R, F) ``visible @ root``: the best shifts are ``root @ basisᵀ @ residuals``."""
        return self.root.after(self.visible) if self.pivoted is None else self.pivoted.q

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        """The best shifts (F, M) for residuals (R, M), and the residuals (R, M) that they leave."""
        if (pivoted := self.pivoted) is not None:
            shifts = pivoted.t @ (pivoted.q.T @ residuals)
            return shifts, pivoted.expand(pivoted.reduce(residuals))
        shifts = self.root.before(self.root.after(residuals.T @ self.visible).T)
        return shifts, residuals - self.visible @ shifts
