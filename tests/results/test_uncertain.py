"""`Linear` beside dense matrices, and `Draws` beside plain statistics."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import sparse

from bayes_sf.results.draws import Draws, along_draws, by_chain, response_to
from bayes_sf.results.linear import ErrorCauses, Linear, Response, root
from bayes_sf.uncertain import ASSUMED, Exact, Ratio

PARTS = [("file", "one"), ("file", "two"), ("source", "s"), ("matrix", "m")]
OF_POINT, OF_SOURCE, SIGN = np.array([0, 1, 0, 1, 1]), np.array([2, 3, 3]), np.array([1, 1, -1])
AT = {"x": np.array([0.1, 0.2, 0.4])}


def made(seed):
    """A Linear, and each column's dense response to the five points and the three sources."""
    rng = np.random.default_rng(seed)
    probe, columns, dense = rng.normal(size=(5, 2)), {}, {}
    for name, rows in (("a", 3), ("b", 3), (ASSUMED, 2)):
        own = 0.1 * rng.normal(size=(rows, 5)) * (rng.uniform(size=(rows, 5)) < 0.6)
        gain, shifts = (
            0.05 * rng.normal(size=(rows, 2)),
            rng.normal(size=(rows, 3)) * [0.1, 0.1, 1e-3],
        )
        columns[name] = Response(rng.uniform(1, 2, rows), sparse.csr_array(own), gain, shifts)
        dense[name] = np.hstack([own + gain @ probe.T, shifts])
    return Linear(columns, ErrorCauses(PARTS, OF_POINT, OF_SOURCE, probe, SIGN)), dense


def check(linear, name, response):
    weight = np.append(np.ones(5), SIGN)
    parts = (response**2 * weight) @ np.eye(4)[np.append(OF_POINT, OF_SOURCE)]
    assert_allclose(linear.budget(name), parts, atol=1e-14)
    assert_allclose(linear.error(name) ** 2, parts.sum(axis=1))
    assert_allclose(linear.covariance([name]), response * weight @ response.T, atol=1e-14)


def by_row(values, at):
    product = at["x"] * values["a"] * values["b"] + at["x"] ** 2 * values[ASSUMED][1]
    return {"c": product, "r": Ratio(values["a"], values["b"])}


def across_rows(values):
    return {"sum": jnp.cumsum(values["a"] ** 2)[1:] - values["b"][0]}


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_map_is_the_chain_rule(seed):
    linear, dense = made(seed)
    a, b, x = (each[:, None] for each in (linear.value("a"), linear.value("b"), AT["x"]))
    mapped = linear.map(Partial(by_row), AT).map(Partial(across_rows))
    check(mapped, "a", dense["a"])
    check(mapped, "c", x * (b * dense["a"] + a * dense["b"]) + x**2 * dense[ASSUMED][1])
    check(mapped, "r", dense["a"] / b - a / b**2 * dense["b"])
    check(mapped, "sum", np.cumsum(2 * a * dense["a"], axis=0)[1:] - dense["b"][0])

    rows = np.stack([dense["a"], dense["b"]], axis=1).reshape(6, 8)
    both = rows * np.append(np.ones(5), SIGN) @ rows.T
    assert_allclose(mapped.covariance(["a", "b"]), both, atol=1e-14)
    # At the ends of Fieller's interval, a − r b is one standard deviation from zero.
    for end in mapped.interval("r")[1:]:
        contrast = dense["a"] - end[:, None] * dense["b"]
        variance = contrast**2 @ np.append(np.ones(5), SIGN)
        assert_allclose((a[:, 0] - end * b[:, 0]) ** 2, variance)


def test_rows_are_taken_and_joined_with_their_correlations():
    linear, dense = made(0)
    rows = linear.map(Partial(by_row), AT)
    joined = rows.followed_by(rows.take(np.array([2, 0])))
    check(joined, "b", dense["b"][[0, 1, 2, 2, 0]])
    check(joined, ASSUMED, dense[ASSUMED])
    assert_allclose(joined.interval("r").low, rows.interval("r").low[[0, 1, 2, 2, 0]])


def test_an_unsolved_row_spoils_no_other():
    linear, dense = made(1)
    linear.columns["a"].value[1] = np.nan
    mapped, b = linear.map(Partial(by_row), AT), linear.value("b")[::2, None]
    assert np.isnan(mapped.error("r")[1])
    assert np.isnan(mapped.covariance(["r"])[1]).all()
    wanted = dense["a"][::2] / b - linear.value("a")[::2, None] / b**2 * dense["b"][::2]
    check(mapped.take(np.array([0, 2])), "r", wanted)


@pytest.mark.parametrize("rank", [2, 4])
@pytest.mark.parametrize("last", [1, -1])
def test_the_root_of_any_symmetric_matrix(rank, last):
    columns = np.random.default_rng(0).normal(size=(5, rank)) * [[1e-8], [1], [0], [1e8], [1]]
    matrix = columns * [*np.ones(rank - 1), last] @ columns.T
    found, signs = root(matrix)
    size = np.abs(columns).max(axis=1) + 1e-300
    assert_allclose((found * signs @ found.T - matrix) / size / size[:, None], 0, atol=1e-12)


@pytest.mark.parametrize("at_once", [10**6, 100])
def test_draws_and_exact_numbers_go_through_the_same_function(at_once, monkeypatch):
    monkeypatch.setattr("bayes_sf.results.draws._BLOCK", at_once)
    rng = np.random.default_rng(0)
    a, b, shifts = rng.uniform(1, 2, (3, 50)), rng.uniform(1, 2, (3, 50)), rng.normal(size=(2, 50))
    draws = Draws({"a": a, "b": b, ASSUMED: shifts}).map(Partial(by_row), AT)
    x = AT["x"][:, None]
    assert_allclose(draws.columns["c"], x * a * b + x**2 * shifts[1])
    assert_allclose(draws.error("c"), np.std(x * a * b + x**2 * shifts[1], axis=1, ddof=1))
    ends = np.percentile(a / b, [50, 15.8655, 84.1345], axis=1)
    assert_allclose(draws.interval("r"), ends, rtol=1e-5)
    assert_allclose(draws.covariance(["a", "b"])[0, 3], np.cov(a[0], b[1])[0, 1])
    one = Exact({"a": a[:, 7], "b": b[:, 7], ASSUMED: shifts[:, 7]}).map(Partial(by_row), AT)
    assert_allclose(one.columns["r"], draws.columns["r"][:, 7])
    assert_allclose(along_draws(by_chain(a, 2)), a)
    assert by_chain(a, 2)[1, 3, 2] == a[2, 28]


def test_the_budget_of_draws_is_not_inflated_by_many_idle_sources():
    count, rng = 4000, np.random.default_rng(0)
    own, used, idle = (
        rng.normal(size=count),
        rng.normal(size=(1, count)),
        rng.normal(size=(400, count)),
    )
    value = 0.6 * own + 0.8 * used
    budget = Draws({"v": value}, {("source", "used"): used, ("source", "idle"): idle}).budget("v")
    # Each covariance is known to √(2 / count), and a sum of 400 squares to √800 / count.
    assert_allclose(budget.to_numpy()[0], [0.36, 0.64, 0], atol=4 * (2 / count) ** 0.5 * 0.8)
    assert budget["source"]["idle"].item() < 4 * 800**0.5 / count
    assert_allclose(response_to(value + 5, used), 0.8, atol=4 * (2 / count) ** 0.5)
