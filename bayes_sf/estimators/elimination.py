"""Least squares for all that is linear: U free numbers in each cell, and the correlated sources.

Each point is divided by its own error. The cells' numbers are projected out cell by cell, which
leaves one F×F system for the F = S sources: O(N S² + S³), and no N×N matrix. A dense covariance
ties all cells together. Then the sources join that matrix, and the F = B U numbers are the system.

    noise = Noise.of(problem, used)
    elimination = eliminate(problem, noise, basis)
    solution = elimination.solve(problem, noise.whiten(columns))

Generalized least squares over all cells at once, and χ² at any values of the functions.

Multiplicative sources without D'Agostini's bias.

A source scaled to the measured values gives low points small errors, which pulls a fit down.
Scaled to the fitted mean it does not; that mean is the fixed point of the fit.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf import array_checks
from bayes_sf.estimators import linalg
from bayes_sf.estimators.arrays import Arrays, Cells, Group
from bayes_sf.estimators.cell import cell_status, factorize
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    degrees_of_freedom,
    standard_errors,
)
from bayes_sf.estimators.linalg import orthonormalize, safe_sqrt, times
from bayes_sf.estimators.shifts import Pivoted, Root, Shifts, exact_error
from bayes_sf.messages import InputError, choose

_MANY_SOURCES = 64


class Noise(NamedTuple):
    """What no parameter changes."""

    weight: Array
    """(N,) one over each point's own error; 0 in the cells that are left out."""
    lower: Array | None
    """(N, N) the Cholesky factor of the whole weighted covariance, where the user gave a matrix."""

    @classmethod
    def of(cls, problem: Arrays, used: Array) -> "Noise":
        """For the cells (B,) that take part, of a problem whose sources are all additive."""
        kept = used[problem.cell]
        if problem.covariance is None:
            return cls(kept / exact_error(problem), None)
        weight = kept / problem.unit_error()
        sources = problem.sources * weight[:, None]
        whole = problem.covariance * weight * weight[:, None] + sources @ sources.T
        whole += jnp.diag((problem.error * weight) ** 2 + ~kept)
        return cls(weight, jnp.linalg.cholesky(whole))

    def whiten(self, columns: Array) -> Array:
        """(N, M) in units in which this noise is independent, with variance 1."""
        columns = columns * self.weight[:, None]
        return columns if self.lower is None else solve_triangular(self.lower, columns, lower=True)

    def weigh(self, columns: Array) -> Array:
        """The transpose of `whiten`. Of a solution's ``left`` it gives ``D⁻¹ r``."""
        if self.lower is not None:
            columns = solve_triangular(self.lower, columns, lower=True, trans=1)
        return columns * self.weight[:, None]


class Solution(NamedTuple):
    """The best linear explanation of M columns of values."""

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

    def weights(self, cells: Cells, noise: Noise) -> Array:
        """(N, U) from a cell's measured values to its free numbers, at fixed sources."""
        return jnp.sum(self.t[cells.index] * self.q[:, None], axis=-1) * noise.weight[:, None]

    def split(self, cells: Cells, columns: Array) -> tuple[Array, Array]:
        """Whitened columns (N, M) as their coefficients (B, U, M) along ``q``, and the rest."""
        along = cells.project(self.q, columns)
        if self.pivoted is not None:
            return along, self._in_cells(Pivoted.reduce, cells, columns)
        return along, _less(columns, self.q, along, cells.index)

    def residuals(self, cells: Cells, rest: Array) -> Array:
        """(N, M) the points' own residuals, from the rest that `split` gives."""

        def expand(pivoted: Pivoted, rows: Array) -> Array:
            return pivoted.expand(jnp.pad(rows, ((0, self.q.shape[1]), (0, 0))))

        return rest if self.pivoted is None else self._in_cells(expand, cells, rest)

    def _in_cells(
        self, function: Callable[[Pivoted, Array], Array], cells: Cells, columns: Array
    ) -> Array:
        parts = [
            jax.vmap(function)(pivoted, _padded(columns, group))[:, : group.mask.shape[1]]
            for pivoted, group in zip(self.pivoted or (), cells.groups, strict=True)
        ]
        return cells.join_points(parts)


class Elimination(NamedTuple):
    own: CellBasis
    response: Array
    """(B, U, F) what the free numbers lose for a unit of each shared unknown."""
    shared: Shifts
    rows: Array | None = None
    """(R,) the only points that can have a residual, if not all can."""
    dense: bool | None = None
    """True if the cells' numbers are the shared unknowns; None if the sources are."""

    def solve(self, problem: Arrays, whitened: Array) -> Solution:
        """Fit each of the columns (N, M)."""
        along, rest = self.own.split(problem.cells, whitened)
        if self.rows is None:
            shared, rest = self.shared.solve(rest)
        else:
            shared, left = self.shared.solve(rest[self.rows])
            rest = rest.at[self.rows].set(left)
        free = times(self.own.t, along) - jnp.tensordot(self.response, shared, 1)
        shifts = shared if self.dense is None else shared[:0]
        return Solution(free, shifts, self.own.residuals(problem.cells, rest))

    def own_root(self) -> Array:
        """(B, U, U) how the free numbers vary with their own cell's points, at fixed sources."""
        return self.own.t if self.dense is None else jnp.zeros_like(self.own.t)

    def gain(self) -> Array:
        """(B, U, F) how they vary with the F independent combinations that `probe` takes."""
        return self.shared.root.after(self.response)

    def probe(self, problem: Arrays, noise: Noise) -> Array:
        """(R, F) weights on the measured values of ``rows``. The combinations have variance 1."""
        basis = -self.shared.basis()
        if self.rows is not None:
            return basis * noise.weight[self.rows, None]
        return noise.weigh(self.own.residuals(problem.cells, basis))

    def shift_variances(self, problem: Arrays, noise: Noise, follow: Solution | None) -> Array:
        """(S,) with the columns of ``follow`` as further unknowns of variance 1."""
        if problem.covariance is None:
            extra = 0.0 if follow is None else jnp.sum(follow.shifts**2, axis=1)
            return self.shared.root.variances() + extra
        seen = noise.whiten(problem.sources)
        extra = 0.0 if follow is None else jnp.sum((follow.left.T @ seen) ** 2, axis=0)
        return 1 - jnp.sum(self.solve(problem, seen).left ** 2, axis=0) + extra


def pulls_of(problem: Arrays, noise: Noise, fit: Solution) -> tuple[Array, Array, Array]:
    """For one column: the shifts (S,), and each point's pull (N,) and share (N,) of χ²."""
    if problem.covariance is None:
        return fit.shifts[:, 0], fit.left[:, 0], fit.left[:, 0] ** 2
    weighted = noise.weigh(fit.left)[:, 0]
    own = problem.error**2 * weighted + problem.covariance @ weighted
    own = jnp.where(noise.weight > 0, own, 0.0)
    return weighted @ problem.sources, own / problem.own_error(), own * weighted


def on_points(problem: Arrays, changes: Array) -> Array:
    """(N, M) what M changes of the functions (B, K, M) do to the means."""
    return times(problem.design[:, None], changes[problem.cell])[:, 0]


def free_columns(problem: Arrays, basis: Array | None, weight: Array) -> tuple[Array, Array, Array]:
    """`orthonormalize` in each cell, for the columns that multiply its free numbers.

    ``basis`` (B, K, U) gives the functions from those numbers. Without one, they are the functions.
    """
    cells, count = problem.cells, problem.shape[0]
    if basis is not None and not basis.shape[2]:
        return problem.design[:, :0], jnp.zeros((count, 0, 0)), jnp.zeros((count, 0), bool)
    columns = _columns(problem, basis) * weight[:, None]
    padded = (_padded(columns, group) for group in cells.groups)
    q, t, independent = zip(*map(jax.vmap(orthonormalize), padded), strict=True)
    return cells.join_points(q), cells.join_cells(t), cells.join_cells(independent)


@jax.jit
def eliminate(
    problem: Arrays, noise: Noise, basis: Array | None, own: CellBasis | None = None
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
    # HERA has 169 sources but 57 degrees of freedom, and the smaller system is the one to solve.
    mixture = _complement(own.q[rows[surplus]])
    seen = sum(mixture[:, j, None] * visible[surplus[:, j]] for j in range(surplus.shape[1]))
    assert isinstance(seen, Array)
    return Elimination(own, response, Shifts(visible, Root.of_few(seen)), rows)


def _with_matrix(problem: Arrays, lower: Array, own: CellBasis) -> Elimination:
    q, independent = own.q, own.independent
    own_cell = jax.nn.one_hot(problem.cell, len(independent))
    spread = (own_cell[:, :, None] * q[:, None]).reshape(len(q), independent.size)
    # A penalty holds at zero the numbers that no point determines.
    shared = Shifts.of(solve_triangular(lower, spread, lower=True), False, ~independent.ravel())
    pick = jnp.eye(independent.size).reshape(*independent.shape, independent.size)
    return Elimination(own._replace(q=jnp.zeros_like(q)), -times(own.t, pick), shared, dense=True)


def _pivot(cells: Cells, columns: Array, weight: Array, balanced: CellBasis) -> CellBasis:
    """The basis for the true weights. The balanced one has judged the rank, and sets the units."""
    units = lax.stop_gradient(balanced.t)
    columns = times(columns[:, None], units[cells.index])[:, 0]
    held = ~balanced.independent[cells.index]
    pivoted = tuple(
        jax.vmap(Pivoted.of)(
            _padded(columns, group),
            weight[group.points],
            held[group.points[:, 0]] | ~group.mask[:, :1],
        )
        for group in cells.groups
    )
    q = cells.join_points([each.q for each in pivoted])
    t = times(units, cells.join_cells([each.t for each in pivoted]))
    return CellBasis(q, t, balanced.independent, pivoted)


def _columns(problem: Arrays, basis: Array | None) -> Array:
    return problem.design if basis is None else on_points(problem, basis)


def _padded(columns: Array, group: Group) -> Array:
    return jnp.where(group.mask[..., None], columns[group.points], 0.0)


def _less(columns: Array, q: Array, along: Array, cell: Array) -> Array:
    for j in range(q.shape[1]):
        columns = columns - q[:, j, None] * along[cell, j]
    return columns


def _complement(q: Array) -> Array:
    """(M, K + 1) mixtures of residuals that keep their sum of squares, from q (M, K + 1, K).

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


P = TypeVar("P", bound=Arrays)
Solver = Callable[[P], Estimate]
"""An estimator for problems whose sources are all additive."""


def needs_fitted_mean(problem: Arrays, error_scale: str) -> bool:
    to_fit = choose(error_scale, ("fit", "data"), "error scale") == "fit"
    return to_fit and problem.relative_sources.shape[1] > 0


def fitted_mean(guide: Solver[P], problem: P) -> tuple[Array, Array]:
    """(N,) the mean that ``guide`` fits with the sources scaled to it, and whether it settled.

    The points of a cell that cannot be solved keep their measured values.
    """
    # The floor keeps the tolerance above rounding for very precise points.
    unit = lax.stop_gradient(problem.unit_error() + 1e-4 * jnp.abs(problem.value))
    scaled, converged = linalg.fixed_point(
        partial(_change, guide), problem.value / unit, (problem, unit)
    )
    return scaled * unit, converged


def _change(guide: Solver[P], scaled: Array, given: tuple[P, Array]) -> Array:
    problem, unit = given
    estimate = guide(problem.scaled_to(scaled * unit))
    mean = jnp.where(estimate.solved[problem.cell], estimate.mean, problem.value)
    return mean / unit - scaled


# Jitted itself, so that the rescaling's many calls trace it once.
@jax.jit
def fit_jointly(problem: Arrays) -> Estimate:
    """Solve each cell, fit the additive sources to what is left over, and correct the cells."""
    q, t, status = factorize(problem)
    solved = status == Status.OK
    noise = Noise.of(problem, solved)
    own = CellBasis(q, t, jnp.broadcast_to(solved[:, None], problem.shape))
    elimination = eliminate(problem, noise, None, own)
    fit = elimination.solve(problem, noise.whiten((problem.value - problem.offset)[:, None]))
    values = fit.free[..., 0]
    shifts, pulls, point_chi2 = pulls_of(problem, noise, fit)

    root, gain = elimination.own_root(), lax.optimization_barrier(elimination.gain())
    weights = elimination.own.weights(problem.cells, noise)
    probe, rows = elimination.probe(problem, noise), problem.cells.redundant
    if problem.covariance is not None:
        rows = jnp.arange(len(probe))
    elif elimination.rows is None:
        probe = probe[rows]
    parts = Covariance(jnp.sum(root[:, :, None] * root[:, None], axis=-1), gain)
    return Estimate(
        values=blank(values, solved),
        errors=standard_errors(parts, solved),
        status=status,
        chi2=jnp.sum(fit.residuals**2),
        ndf=degrees_of_freedom(problem, solved),
        cell_chi2=blank(problem.cells.sum(point_chi2), solved),
        mean=blank(problem.mean(values), solved[problem.cell]),
        pulls=blank(pulls, solved[problem.cell]),
        shifts=shifts,
        shift_errors=safe_sqrt(elimination.shift_variances(problem, noise, None)),
        projector=Projector(problem.cells, weights, gain, probe, rows),
        parts=parts,
        source_scale=problem.value,
    )


def residuals_at(problem: Arrays, values: Array, used: Array) -> Array:
    """The terms whose squares add up to χ² of the cells ``used`` (B,), for additive sources."""
    noise = Noise.of(problem, used)
    elimination = eliminate(problem, noise, jnp.zeros((*problem.shape, 0)))
    residual = problem.value - problem.mean(jnp.where(used[:, None], values, 0.0))
    return elimination.solve(problem, noise.whiten(residual[:, None])).residuals[:, 0]


@partial(jax.jit, static_argnums=2)
def profiled_chi2(problem: Arrays, values: Array, error_scale: str) -> Array:
    """See `Problem.chi2`."""
    array_checks.require_float64()
    if problem.overlap is not None:
        raise InputError(
            "χ² would count the points that cells share twice. Choose cells that do not overlap."
        )
    scale = problem.value
    if needs_fitted_mean(problem, error_scale):
        scale, converged = fitted_mean(fit_jointly, problem)
        scale = jnp.where(converged, scale, jnp.nan)
    problem = problem.scaled_to(scale)
    left_out = jnp.isnan(values).all(axis=1) & (cell_status(problem) != Status.OK)
    return jnp.sum(residuals_at(problem, values, ~left_out) ** 2)
