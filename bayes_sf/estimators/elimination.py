"""Least squares for all that is linear: U free numbers in each cell, and the correlated sources.

The free numbers are a cell's functions or, under a form, those combinations that stay free. Each
source has a shift s with a standard normal prior, so the fit minimizes

    Σᵢ ((σᵢ − meanᵢ − Σⱼ Gᵢⱼ sⱼ) / errorᵢ)² + Σⱼ sⱼ²

The free numbers are projected out cell by cell. That leaves one F×F system, the Schur complement,
for the F = S shared unknowns. It costs O(N S² + S³), and forms no N×N matrix. A covariance matrix
from the user ties all cells together. Then the sources join that matrix, and the shared unknowns
are the F = B U free numbers. The joint χ², the forms and the Gaussian prior all use it in this way:

    noise = Noise.of(problem, used)
    elimination = eliminate(problem, noise, basis)
    fit = elimination.solve(problem, noise.whiten(columns))
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.estimators.cell_layout import Cells
from bayes_sf.estimators.linalg import orthonormalize, safe_sqrt, times
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.shifts import CovarianceRoot, Pivoted, Shifts, exact_error
from bayes_sf.messages import choose

# From this many sources it pays to solve for the degrees of freedom instead, if those are fewer.
_MANY_SOURCES = 64


class PointNoise(NamedTuple):
    """The whitening of the points: it makes their own errors independent and of size 1."""

    weight: Array
    """(N,) one over each point's own error; 0 in the cells that are left out."""
    lower: Array | None
    """(N, N) the Cholesky factor of the whole weighted covariance, where the user gave a matrix."""

    @classmethod
    def of(cls, problem: Problem, used: Array) -> "PointNoise":
        """Whiten the cells marked in ``used`` (B,), of a problem whose sources are all additive."""
        kept = used[problem.cell]
        if problem.covariance is None:
            return cls(kept / exact_error(problem), None)
        weight = kept / problem.unit_error()
        sources = problem.sources * weight[:, None]
        whole = problem.covariance * weight * weight[:, None] + sources @ sources.T
        whole += jnp.diag((problem.error * weight) ** 2 + ~kept)
        return cls(weight, jnp.linalg.cholesky(whole))

    def whiten(self, columns: Array) -> Array:
        """Express columns (N, M) in units in which this noise is independent, with variance 1."""
        columns = columns * self.weight[:, None]
        return columns if self.lower is None else solve_triangular(self.lower, columns, lower=True)

    def weigh(self, columns: Array) -> Array:
        """Apply the transpose of `whiten`. For a fit's ``left`` it gives ``D⁻¹ r``."""
        if self.lower is not None:
            columns = solve_triangular(self.lower, columns, lower=True, trans=1)
        return columns * self.weight[:, None]


class LinearFit(NamedTuple):
    """The least-squares fit of each of M columns of values."""

    free: Array
    """(B, U, M)"""
    shifts: Array
    """(S, M); none where the sources are part of a matrix."""
    left: Array
    """(N, M) what remains unexplained, whitened."""

    @property
    def residuals(self) -> Array:
        """(N + S, M) the terms whose squares add up to χ²."""
        return jnp.concatenate([self.left, self.shifts])


class CellBasis(NamedTuple):
    """The weighted columns of each cell's free numbers, made orthonormal."""

    q: Array
    """(N, U)"""
    t: Array
    """(B, U, U) from coefficients of ``q`` to the free numbers."""
    independent: Array
    """(B, U) which free numbers the cell's points determine."""
    pivoted: tuple[Pivoted, ...] | None = None
    """For each group of cells, if the problem is stiff."""

    def weights(self, cells: Cells, noise: PointNoise) -> Array:
        """Return the weights (N, U) from measured values to free numbers, at fixed sources."""
        return jnp.sum(self.t[cells.index] * self.q[:, None], axis=-1) * noise.weight[:, None]

    def split(self, cells: Cells, columns: Array) -> tuple[Array, Array]:
        """Split whitened columns (N, M) into coefficients (B, U, M) along ``q``, and the rest."""
        along = cells.project(self.q, columns)
        if self.pivoted is not None:
            return along, self._in_cells(Pivoted.reduce, cells, columns)
        return along, _less(columns, self.q, along, cells.index)

    def residuals(self, cells: Cells, rest: Array) -> Array:
        """Return the points' own residuals (N, M), from the rest that `split` gives."""

        def expand(pivoted: Pivoted, rows: Array) -> Array:
            return pivoted.expand(jnp.pad(rows, ((0, self.q.shape[1]), (0, 0))))

        return rest if self.pivoted is None else self._in_cells(expand, cells, rest)

    def _in_cells(
        self, function: Callable[[Pivoted, Array], Array], cells: Cells, columns: Array
    ) -> Array:
        parts = [
            jax.vmap(function)(pivoted, group.gather(columns))[:, : group.mask.shape[1]]
            for pivoted, group in zip(self.pivoted or (), cells.groups, strict=True)
        ]
        return cells.join_points(parts)


class Elimination(NamedTuple):
    """The factorized problem, which can then fit any values.

    The covariance of the free numbers is ``own_root own_rootᵀ`` within each cell, plus
    ``gain gainᵀ``.
    """

    own: CellBasis
    response: Array
    """(B, U, F) what the free numbers lose for a unit of each shared unknown."""
    shared: Shifts
    rows: Array | None = None
    """(R,) the only points that can have a residual, if not all can."""
    dense: bool | None = None
    """True if the cells' numbers are the shared unknowns; None if the sources are."""

    def solve(self, problem: Problem, whitened: Array) -> LinearFit:
        """Fit each of the whitened columns (N, M)."""
        along, rest = self.own.split(problem.cells, whitened)
        if self.rows is None:
            shared, rest = self.shared.solve(rest)
        else:
            shared, left = self.shared.solve(rest[self.rows])
            rest = rest.at[self.rows].set(left)
        free = times(self.own.t, along) - jnp.tensordot(self.response, shared, 1)
        shifts = shared if self.dense is None else shared[:0]
        return LinearFit(free, shifts, self.own.residuals(problem.cells, rest))

    def own_root(self) -> Array:
        """Return how the free numbers vary with their own cell's points (B, U, U), at fixed s."""
        return self.own.t if self.dense is None else jnp.zeros_like(self.own.t)

    def gain(self) -> Array:
        """Return how the free numbers vary (B, U, F) with the F combinations of `probe`."""
        return self.shared.root.after(self.response)

    def probe(self, problem: Problem, noise: PointNoise) -> Array:
        """Return the weights (R, F) of F independent combinations of the values at ``rows``.

        Each has variance 1, and the fit of the shared unknowns sees the data through these alone.
        """
        basis = -self.shared.basis()
        if self.rows is not None:
            return basis * noise.weight[self.rows, None]
        return noise.weigh(self.own.residuals(problem.cells, basis))

    def shift_variances(self, problem: Problem, noise: PointNoise, *follow: LinearFit) -> Array:
        """Return the variances (S,) of the fitted shifts.

        Each column of ``follow`` is the response to a further unknown of variance 1, such as a
        parameter.
        """
        if problem.covariance is None:
            extra = sum(jnp.sum(each.shifts**2, axis=1) for each in follow)
            return self.shared.root.variances() + extra
        seen = noise.whiten(problem.sources)
        extra = sum(jnp.sum((each.left.T @ seen) ** 2, axis=0) for each in follow)
        return 1 - jnp.sum(self.solve(problem, seen).left ** 2, axis=0) + extra


def goodness_of_fit(
    problem: Problem, noise: PointNoise, fit: LinearFit, shift_variances: Array
) -> dict[str, Array]:
    """Return the fields of an `Estimate` that describe a fit of one column with fitted sources.

    A pull is a point's residual after the shifts, over its own error. With a covariance matrix the
    shifts were not unknowns of the fit, and follow from the residuals r as ``Gᵀ D⁻¹ r``.
    """
    shifts, pulls, point_chi2 = fit.shifts[:, 0], fit.left[:, 0], fit.left[:, 0] ** 2
    if problem.covariance is not None:
        weighted = noise.weigh(fit.left)[:, 0]
        own = problem.error**2 * weighted + problem.covariance @ weighted
        own = jnp.where(noise.weight > 0, own, 0.0)
        shifts, pulls = weighted @ problem.sources, own / problem.own_error()
        point_chi2 = own * weighted
    return {
        "chi2": jnp.sum(fit.residuals**2),
        "cell_chi2": problem.cells.sum(point_chi2),
        "pulls": pulls,
        "shifts": shifts,
        "shift_errors": safe_sqrt(shift_variances),
    }


def on_points(problem: Problem, changes: Array) -> Array:
    """Compute what M changes of the functions (B, K, M) do to the points' means (N, M)."""
    return times(problem.design[:, None], changes[problem.cell])[:, 0]


def free_columns(
    problem: Problem, basis: Array | None, weight: Array
) -> tuple[Array, Array, Array]:
    """Apply `orthonormalize` in each cell to the weighted columns that multiply its free numbers.

    ``basis`` (B, K, U) gives the functions from those numbers. Without one, they are the functions.
    """
    cells, count = problem.cells, problem.shape[0]
    if basis is not None and not basis.shape[2]:
        return problem.design[:, :0], jnp.zeros((count, 0, 0)), jnp.zeros((count, 0), bool)
    columns = _columns(problem, basis) * weight[:, None]
    padded = (group.gather(columns) for group in cells.groups)
    q, t, independent = zip(*map(jax.vmap(orthonormalize), padded), strict=True)
    return cells.join_points(q), cells.join_cells(t), cells.join_cells(independent)


@jax.jit
def eliminate(
    problem: Problem, noise: PointNoise, basis: Array | None, own: CellBasis | None = None
) -> Elimination:
    """Factorize, for a problem with additive sources and a basis as `free_columns` takes it.

    ``own`` saves repeating `free_columns` with the weights ``1 / problem.unit_error()``.
    """
    cells = problem.cells
    if own is None:
        balanced = (noise.weight > 0) / problem.unit_error()
        own = CellBasis(*free_columns(problem, basis, balanced))
    if noise.lower is not None:
        return _with_matrix(problem, noise.lower, own)
    if problem.stiff and own.q.shape[1]:
        own = _pivot(cells, _columns(problem, basis), noise.weight, own)
    if problem.stiff or basis is not None:
        absorbed, visible = own.split(cells, noise.whiten(problem.sources))
        return Elimination(own, times(own.t, absorbed), Shifts.of(visible, problem.stiff))

    # With all functions free, a cell of K points has no residual. Most of HERA's are such.
    rows, response = cells.redundant, cells.project(own.weights(cells, noise), problem.sources)
    visible = _less(problem.sources[rows], problem.design[rows], response, cells.index[rows])
    visible = lax.optimization_barrier(visible * noise.weight[rows, None])
    count, surplus = visible.shape[1], cells.surplus
    if surplus is None or count < _MANY_SOURCES or not 0 < 2 * len(surplus) <= count:
        return Elimination(own, response, Shifts.of(visible, False), rows)
    # HERA has 169 sources but 57 degrees of freedom, and solving the smaller system saves a
    # third of its fit.
    mixture = _complement(own.q[rows[surplus]])
    terms = [mixture[:, j, None] * visible[surplus[:, j]] for j in range(surplus.shape[1])]
    seen = sum(terms[1:], terms[0])
    return Elimination(own, response, Shifts(visible, CovarianceRoot.of_few(seen)), rows)


def _with_matrix(problem: Problem, lower: Array, own: CellBasis) -> Elimination:
    """Factorize a problem with a covariance matrix, whose Cholesky factor is ``lower``."""
    q, independent = own.q, own.independent
    own_cell = jax.nn.one_hot(problem.cell, len(independent))
    spread = (own_cell[:, :, None] * q[:, None]).reshape(len(q), independent.size)
    # A penalty holds at zero the numbers that no point determines.
    shared = Shifts.of(solve_triangular(lower, spread, lower=True), False, ~independent.ravel())
    pick = jnp.eye(independent.size).reshape(*independent.shape, independent.size)
    return Elimination(own._replace(q=jnp.zeros_like(q)), -times(own.t, pick), shared, dense=True)


def _pivot(cells: Cells, columns: Array, weight: Array, balanced: CellBasis) -> CellBasis:
    """Make the cells' basis for a stiff problem, whose points have very unequal weights.

    The ``balanced`` basis, made with the total errors, has judged the rank and sets the units.
    """
    units = lax.stop_gradient(balanced.t)
    columns = times(columns[:, None], units[cells.index])[:, 0]
    held, pivoted = ~balanced.independent[cells.index], []
    for group in cells.groups:
        penalty = held[group.points[:, 0]] | ~group.mask[:, :1]
        pivoted.append(jax.vmap(Pivoted.of)(group.gather(columns), weight[group.points], penalty))
    q = cells.join_points([each.q for each in pivoted])
    t = times(units, cells.join_cells([each.t for each in pivoted]))
    return CellBasis(q, t, balanced.independent, tuple(pivoted))


def _columns(problem: Problem, basis: Array | None) -> Array:
    return problem.design if basis is None else on_points(problem, basis)


def _less(columns: Array, q: Array, along: Array, cell: Array) -> Array:
    """Subtract from columns (N, M) what the coefficients ``along`` (B, U, M) of ``q`` explain."""
    for j in range(q.shape[1]):
        columns = columns - q[:, j, None] * along[cell, j]
    return columns


def _complement(q: Array) -> Array:
    """Find mixtures (M, K + 1) of residuals that keep their sum of squares, for q (M, K + 1, K).

    A cell's residuals are orthogonal to its q. Householder's reflections turn q onto the first K
    points, which leaves all of the residuals in the others.
    """
    functions = q.shape[2]
    unit = jnp.eye(functions + 1)
    rows = [
        jnp.concatenate([q[:, j], jnp.broadcast_to(unit[j], (len(q), functions + 1))], axis=1)
        for j in range(functions + 1)
    ]
    for k in range(functions):
        pivot = rows.pop(0)
        size = pivot[:, k] + jnp.where(pivot[:, k] < 0, -1.0, 1.0)
        rows = [row - (row[:, k] / size)[:, None] * pivot for row in rows]
    return rows[0][:, functions:]


def needs_fitted_mean(problem: Problem, error_scale: str) -> bool:
    """Tell whether the problem has multiplicative sources that are to be scaled to the fit."""
    to_fit = choose(error_scale, ("fit", "data"), "error scale") == "fit"
    return to_fit and problem.relative_sources.shape[1] > 0


def residuals_at(problem: Problem, values: Array, used: Array) -> Array:
    """Return the terms whose squares add up to χ² at these values (B, K), with the sources fitted.

    Only the cells marked in ``used`` (B,) count. The sources must all be additive.
    """
    noise = PointNoise.of(problem, used)
    elimination = eliminate(problem, noise, jnp.zeros((*problem.shape, 0)))
    residual = problem.value - problem.mean(jnp.where(used[:, None], values, 0.0))
    return elimination.solve(problem, noise.whiten(residual[:, None])).residuals[:, 0]
