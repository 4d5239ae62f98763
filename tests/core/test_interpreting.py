"""Programs run in NumPy, against the same programs compiled by JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose

from bayes_sf.bayes.samplers import keys
from bayes_sf.core.compiling import ahead
from bayes_sf.core.interpreting import briefly


def indexing(a, i):
    rows = jax.vmap(lambda row, k: row[k])
    return [
        *(a[i], a[:, i], a[i, i], a[i[:, None], i], a[i[0]], a[::-2, 1::2], rows(a[:3], i)),
        *(
            a.at[i].add(a[:3]),
            a.at[:, i[0]].set(7.0),
            a.at[1:3, i].add(1.0),
            a.at[i].get(mode="fill"),
        ),
        jax.vmap(lambda row, k: row.at[k].add(1.0))(a[:3], i),
        lax.dynamic_slice(a, (i[0], i[1]), (2, 3)),
        jax.jacfwd(lambda v: a[0].at[i].set(v))(a[1, :3]) @ jnp.ones(3),
    ]


def arithmetic(a, i):
    return [
        *(a**-2, a**a, jnp.log1p(a), a / 0, jnp.maximum(a, jnp.sqrt(a)), i // 2, lax.div(i, 2)),
        *(a.astype(bool), (9 * a).astype(int), a.max(0), (a > 0).all(1), jnp.log(a).argmax(1)),
        *(jnp.select([a > 1, a > 0], [a, -a], 3.0), jnp.tile(a, (2, 1)), jnp.split(a, [1, 3])),
        *(lax.pad(a, 2.0, [(1, 0, 1), (0, 2, 0)]), lax.pad(a, 2.0, [(-1, 0, 0), (0, 0, 0)])),
        *(jnp.einsum("ij,kj,ki->ik", a, a, a), jnp.einsum("ij,ik->kij", a, a), a[:, :0] @ a[:0]),
        *(jnp.stack([a, -a], axis=1), jnp.unstack(a, axis=1), special.erf(a)),
        jnp.tile(a, (2, 1))[:, None, :1] * a[None, :, :2] + a[:1, None, 2:],
        *(jnp.floor(3 * a), jnp.ceil(3 * a), a.prod(axis=1), jnp.sign(jnp.log(a)), lax.rsqrt(a)),
        *(special.erfc(a), special.erfinv(a), special.gammaln(a), special.expit(a), i ^ 5),
        *(lax.clamp(-0.5, a, a[::-1]), lax.reshape(a[:3], (2, 6), (1, 0)), jnp.flip(a, 1)),
        *(lax.cumsum(a, 1), lax.cumsum(a, 0, reverse=True), (jnp.nextafter(a, 0.0) - a) * 1e16),
        *(i.astype(np.uint64) >> 61, lax.shift_right_logical(i, 61), a.view(np.uint64) % 9),
        lax.platform_dependent(a, cuda=jnp.sin, cpu=jnp.cos, default=jnp.tanh),
    ]


def factorizations(a, i):
    positive, (left, singular, right) = a @ a.T + jnp.eye(4), jnp.linalg.svd(a[:3])
    return [
        *(jnp.linalg.cholesky(m) for m in (positive, -positive, jnp.log(a))),
        *(solve_triangular(positive, a, lower=low, trans=t) for low in (0, 1) for t in (0, 1)),
        jnp.isfinite(solve_triangular(0 * a, a)),
        *(jnp.linalg.qr(a[:, :2]), left * singular @ right[:3], jnp.linalg.inv(positive)),
        jnp.linalg.qr(a[:, 1:], mode="r"),
        *(jnp.linalg.cholesky(jnp.stack([positive, sign * positive])) for sign in (2, -1)),
        solve_triangular(jnp.stack([positive, a]), jnp.stack([a, a.T]), trans=1),
        *(jnp.abs(part) for half in "LU" for part in jnp.linalg.eigh(a, half, False)),
    ]


def loops(a, i):
    def step(carry, row):
        return carry * a[0] + row, (carry.sum(), row[::-1])

    return [
        *(lax.scan(step, a[1], a, reverse=backwards) for backwards in (False, True)),
        lax.while_loop(lambda s: s[0] < i[0], lambda s: (s[0] + 1, s[1] @ a), (-5, a)),
        lax.switch(i[1], [jnp.sin, jnp.cos, lambda b: b + a], a),
        jax.grad(lambda b: jax.nn.relu(b).sum())(a),
    ]


def repeats(a, i):
    """Operations that differ in one number, sign or setting only."""
    alike = [a + 1, a + 1, a + 2, a.sum(0), a.sum(1), a**2, a**3, 1 / (a * 0.0), 1 / (a * -0.0)]
    return [*alike, i + 1, lax.map(lambda row: jnp.log(row) @ a, a)]


def left_to_jax(a, i):
    halved = jax.vmap(lambda v: lax.while_loop(lambda v: v > 0.1, lambda v: v / 2, v))
    return halved(a[0])


def with_random_keys(a, i):
    return a + jax.random.normal(jax.random.key(0))


def with_the_samplers_keys(a, i):
    first = keys.key(i[:2].astype(np.uint32))
    several = jax.random.split(jax.random.fold_in(first, i[2].astype(np.uint32)), (2, 3))
    rows = jax.vmap(lambda key: jax.random.normal(jax.random.split(key)[1], (2, 5)))
    return [
        *(rows(several[1]), rows(several.T[:, 0]), jax.random.key_data(several)),
        *(jax.random.uniform(first), jax.random.bits(first, (3,), np.uint32)),
        lax.map(jax.random.normal, several[0]),
    ]


def with_a_key_passed_on(a, i):
    return jax.checkpoint(jax.random.normal)(keys.key(i[:2].astype(np.uint32)))


def with_a_key_for_each_trial(a, i):
    return jax.random.gamma(keys.key(i[:2].astype(np.uint32)), 2.5)


@pytest.mark.parametrize(
    "function",
    [
        *(indexing, arithmetic, factorizations, loops, repeats, left_to_jax),
        *(
            with_random_keys,
            with_the_samplers_keys,
            with_a_key_passed_on,
            with_a_key_for_each_trial,
        ),
    ],
)
def test_it_gives_what_jax_gives(function):
    """Some indices are negative, repeated or out of range, and some results are not finite."""
    jitted, rng = jax.jit(function), np.random.default_rng(0)
    for index in [*(rng.permutation(4)[:3] for _ in range(4)), [-1, 6, 0], [2, -9, 4]]:
        given = rng.normal(size=(4, 4)), np.array(index)
        ours, theirs = briefly(jitted, *given), jitted(*given)
        assert jax.tree.structure(ours) == jax.tree.structure(theirs)
        for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
            assert_allclose(one, np.asarray(other), rtol=1e-11, atol=1e-13, strict=True)


def test_repeated_indices_add_up():
    total = jax.jit(lambda i, v: jax.ops.segment_sum(v, i, 3))
    assert briefly(total, np.array([2, 0, 2]), np.array([1.0, 2.0, 4.0])).tolist() == [2, 0, 5]


def test_only_a_long_program_is_compiled(compilations):
    count = jax.jit(lambda n: lax.fori_loop(0, n, lambda i, total: total + i, 0))
    with compilations() as compiled:
        assert briefly(count, 100) == 4950
        assert not compiled
        assert briefly(count, 10**6) == 10**6 * (10**6 - 1) // 2
        assert len(compiled) == 1


def test_random_numbers_and_many_short_calls_compile_nothing(compilations):
    """A switch to the compiled program would change the rounding, and with it a chain's path."""
    draw, index = jax.jit(lambda i: with_the_samplers_keys(None, i)), np.arange(3)
    with compilations() as compiled:
        first = briefly(draw, index)
        for _ in range(600):
            last = briefly(draw, index)
    assert not compiled
    jax.tree.map(np.testing.assert_array_equal, first, last)


def test_a_brief_program_is_compiled_ahead_for_many_calls_or_later_if_it_proves_long(compilations):
    def total(n):
        return {"sum": lax.fori_loop(0, n, lambda i, total: total + i, 0)}

    with compilations() as compiled:
        program = ahead(total, np.int64(0), brief=True)
        assert int(program(np.int64(100))["sum"]) == 4950
        assert not compiled
        assert int(program(np.int64(10**6))["sum"]) == 10**6 * (10**6 - 1) // 2
        often = ahead(lambda n: total(n + 1), np.int64(0), brief=True, calls=10**4)
        assert int(often(np.int64(3))["sum"]) == 6
    assert len(compiled) == 2


def test_inside_a_users_jit_constants_are_still_worked_out():
    ordered = jax.jit(jnp.sort)
    assert jax.jit(lambda b: b + briefly(ordered, np.array([2.0, 1.0])))(1.0).tolist() == [2, 3]


def test_a_result_does_not_share_memory_with_an_argument_or_a_later_result():
    both, given = jax.jit(lambda a: (a.T, jnp.ones(2))), np.ones((2, 2))
    for each in briefly(both, given):
        each[:] = 5
    assert all((each == 1).all() for each in (given, *briefly(both, given)))
