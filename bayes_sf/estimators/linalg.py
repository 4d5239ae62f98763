"""The numerical tools of the estimators: small linear algebra, and differentiable iterations.

The linear algebra is written so that it stays fast under ``vmap`` over many small cells, and so
that its derivatives stay finite where a cell is singular. The derivatives of an iteration come from
the equation that its result solves (the implicit function theorem), and not from its steps.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import solve_triangular

from bayes_sf.array_checks import PyTree

# A column counts as dependent below this share of its own length. Anything above it is a poor
# lever arm, which is a large error and not a failure.
RANK_TOLERANCE = 1e-11
# `gram` saves time by splitting a matrix once each half has this many columns.
_WORTH_SPLITTING = 64
# An iteration stops at a step below `_TOLERANCE`, or after `_ITERATIONS` steps. It counts as
# converged if its last step was below `_ACCEPTED`.
_TOLERANCE, _ACCEPTED, _ITERATIONS = 1e-10, 1e-6, 200

Map = Callable[[Array], Array]
Pair = tuple[Array, Array]
Change = Callable[[Array, PyTree], Array]


def dot(left: Array, right: Array) -> Array:
    """Compute ``left @ right`` for small arrays, so that XLA fuses the products with a vector."""
    return jnp.sum(left * right, axis=-1) if right.ndim == 1 else left @ right


def times(left: Array, right: Array) -> Array:
    """Compute ``left @ right`` for each cell, (B, I, J) and (B, J, M), in a form that XLA fuses."""
    terms = (left[:, :, j, None] * right[:, None, j] for j in range(left.shape[2]))
    return sum(terms, jnp.zeros((*left.shape[:2], right.shape[2])))


def safe_sqrt(square: Array) -> Array:
    """Take the square root, with a zero gradient at zero in place of an infinite one."""
    zero = square <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


@jax.jit
def orthonormalize(matrix: Array) -> tuple[Array, Array, Array]:
    """Orthonormalize the columns of an (n, m) matrix by the Gram-Schmidt process.

    Returns Q (n, m), the triangular T (m, m) with ``Q = matrix @ T``, and which columns are
    independent of the earlier ones. A dependent column is zero in Q and in T.
    """
    n, m = matrix.shape
    tracked = jnp.concatenate([matrix, jnp.eye(m)]).T

    def add(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, independent = state
        column = tracked[k]
        before = jnp.sum(column[:n] ** 2)
        if isinstance(k, Array) or k:
            # One pass leaves an error of the order of the condition number; two do not.
            for _ in range(2):
                column = column - dot(basis[:, :n], column[:n]) @ basis
        after = jnp.sum(column[:n] ** 2)
        keep = after > RANK_TOLERANCE**2 * before
        unit = jnp.where(keep, column / jnp.sqrt(jnp.where(keep, after, 1.0)), 0.0)
        place = np.arange(m) == k
        return jnp.where(place[:, None], unit, basis), jnp.where(place, keep, independent)

    state = (jnp.zeros_like(tracked), jnp.zeros(m, bool))
    if m > 2:
        # A loop compiles its body once.
        state = lax.fori_loop(0, m, add, state)
    else:
        for k in range(m):
            state = add(k, state)
    basis, independent = state
    return basis.T[:n], basis.T[n:], independent


def gram(matrix: Array) -> Array:
    """Compute ``matrixᵀ matrix``. For many columns, the off-diagonal block is computed once."""
    half = matrix.shape[1] // 2
    if half < _WORTH_SPLITTING:
        return matrix.T @ matrix
    across = lax.optimization_barrier(matrix.T)
    top, corner = across[:half] @ matrix, across[half:] @ matrix[:, half:]
    return jnp.concatenate([top, jnp.concatenate([top[:, half:].T, corner], axis=1)])


def inverse_cholesky(matrix: Array) -> Array:
    """Compute L⁻¹, where ``matrix = L Lᵀ`` is the Cholesky factorization."""
    size, half = len(matrix), len(matrix) // 2
    if not 128 <= size < 256:
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(size), lower=True)
    # At these sizes OpenBLAS starts threads that cost more than they save. Halves stay below that.
    first = inverse_cholesky(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = inverse_cholesky(matrix[half:, half:] - below @ below.T)
    return jnp.block([[first, jnp.zeros((half, size - half))], [-second @ below @ first, second]])


def left_inverse(matrix: Array) -> tuple[Array, Array]:
    """Return the least-squares inverse (m, n) of an (n, m) matrix, and whether it has full rank."""
    q, t, independent = orthonormalize(matrix)
    return dot(t, q.T), independent.all()


@jax.custom_jvp
def trusted_if(converged: Array, solution: Array) -> Array:
    """Return the solution, with derivatives that are NaN unless the iteration ``converged``.

    The implicit function theorem holds only at a root. A derivative that does not pass through
    the solution, such as one of another cell, stays right.
    """
    return solution


@trusted_if.defjvp
def _trusted_if_jvp(primals: Pair, tangents: Pair) -> Pair:
    converged, solution = primals

    def spoil(_: Map, change: Array) -> Array:
        return jnp.where(converged | (change == 0), change, jnp.nan)

    # Multiplying by NaN would spoil zeros too. JAX takes a solver to be linear without looking.
    tangent = lax.custom_linear_solve(lambda v: v, tangents[1], spoil, symmetric=True)
    return trusted_if(converged, solution), tangent


def fixed_point(change: Change, start: Array, given: PyTree) -> Pair:
    """Find the x at which ``change(x, given)`` vanishes, and whether ``x += change`` got there.

    x should be in units in which 10⁻¹⁰ is negligible. ``change`` must close over no traced array.
    """
    point, last_step = _root(change, start, given)
    converged = last_step <= _ACCEPTED
    return trusted_if(converged, point), converged


# Unlike lax.custom_root, this traces the derivative's equations only when they are wanted.
@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(change: Change, start: Array, given: PyTree) -> Pair:
    return _iterate(lambda point: change(point, given), start)


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(change: Change, primals: PyTree, tangents: PyTree) -> tuple[Pair, Pair]:
    """Differentiate the root, by solving ``∂change/∂x dx = −∂change/∂given dgiven``."""
    start, given = primals
    point, last_step = _root(change, start, given)
    # Differentiating only the arrays that move spares the compiler most of a fit's steps.
    arrays, structure = jax.tree.flatten(given)
    every = enumerate(jax.tree.leaves(tangents[1]))
    moving = {i: each for i, each in every if not isinstance(each, SymbolicZero)}

    def of_both(point: Array, moved: dict[int, Array]) -> Array:
        leaves = [moved.get(i, array) for i, array in enumerate(arrays)]
        return change(point, jax.tree.unflatten(structure, leaves))

    # With dgiven among the unknowns, the program holds the linearized change once and not twice.
    _, linear = jax.linearize(of_both, point, {i: arrays[i] for i in moving})
    # JAX 0.10 transposes a solve only if each part of its target is linear, so even these zeros.
    zeros = jnp.pad(next(iter(moving.values())).ravel()[:0], (0, len(point)))
    target = zeros, _negative(moving)
    found, _ = solve_linearized(lambda both: (linear(*both), _negative(both[1])), target)
    return (point, last_step), (found, jnp.zeros_like(last_step))


def _negative(arrays: PyTree) -> PyTree:
    return jax.tree.map(jnp.negative, arrays)


def solve_linearized(linear: Callable[[PyTree], PyTree], target: PyTree) -> PyTree:
    """Solve ``linear(x) = target``, where ``linear`` is the derivative of a fixed point's change.

    That derivative is close to −I, so the iteration that found the fixed point converges here too.
    """

    def solve(product: Callable[[PyTree], PyTree], right: PyTree) -> PyTree:
        def missed(x: PyTree) -> PyTree:
            return jax.tree.map(jnp.subtract, product(x), right)

        return _iterate(missed, _negative(right), relative=True)[0]

    return lax.custom_linear_solve(linear, target, solve, transpose_solve=solve)


def _iterate(
    change: Callable[[PyTree], PyTree], start: PyTree, relative: bool = False
) -> tuple[PyTree, Array]:
    """Iterate ``x += change(x)``, and return x and the size of the last step.

    The first array of x decides when to stop. Its step may be judged ``relative`` to its own size.
    """

    def largest(arrays: PyTree) -> Array:
        return jnp.abs(jax.tree.leaves(arrays)[0]).max()

    def step(state: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        point, _, count = state
        move = change(point)
        return jax.tree.map(jnp.add, point, move), largest(move), count + 1

    def unfinished(state: tuple[PyTree, Array, Array]) -> Array:
        point, last_step, count = state
        tolerance = _TOLERANCE * largest(point) if relative else _TOLERANCE
        return (last_step > tolerance) & (count < _ITERATIONS)

    first = start, jnp.array(jnp.inf, float), jnp.array(0, int)
    return lax.while_loop(unfinished, step, first)[:2]
