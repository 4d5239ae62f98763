import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayes_sf.core.snapshot import digest
from bayes_sf.estimators.forms.traced import Traced

STATE = types.SimpleNamespace(rate=1.0, table=np.ones(500), power=2, swap=False, slope=1.0)


@jax.custom_jvp
def with_own_slope(t):
    return t


with_own_slope.defjvp(lambda primals, tangents: (primals[0], STATE.slope * tangents[0]))


def helper(t):
    return jax.lax.fori_loop(0, 3, lambda i, total: total * jnp.asarray(STATE.table)[i], t)


def function(t):
    first, second = (t, jnp.sin(t))[:: -1 if STATE.swap else 1]
    return STATE.rate * (first - second) ** STATE.power + helper(t) + with_own_slope(t)


@pytest.mark.parametrize("portable", [False, True])
@pytest.mark.parametrize("change", [("rate", 1.001), ("power", 3), ("swap", True), ("slope", 2.0)])
def test_a_digest_follows_whatever_the_function_reads(monkeypatch, change, portable):
    def now():
        return digest(jax.value_and_grad(function), 0.0, portable=portable)

    before = now()
    assert now() == before
    monkeypatch.setattr(STATE, *change)
    assert now() != before


def test_an_array_changed_in_place_and_the_last_digit_count(monkeypatch):
    monkeypatch.setattr(STATE, "table", np.ones(500))
    exact, portable = digest(function, 0.0), digest(function, 0.0, portable=True)
    STATE.table[250] += 1e-15
    assert digest(function, 0.0) != exact
    assert digest(function, 0.0, portable=True) == portable


def test_callbacks_and_traced_closures_never_match():
    def calls_back(t):
        return jax.pure_callback(np.sin, t, t)

    def closes_over(rate):
        assert digest(lambda t: rate * t, 0.0) != digest(lambda t: rate * t, 0.0)

    assert digest(calls_back, 0.0) != digest(calls_back, 0.0)
    jax.eval_shape(closes_over, 1.0)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_form_is_known_by_its_rules_of_any_order(order):
    def with_rule(depth, factor):
        """exp, with a derivative of this order that is off by the factor."""
        if not depth:
            return lambda c: factor * jnp.exp(c)
        grow, slope = jax.custom_jvp(lambda c: jnp.exp(c)), with_rule(depth - 1, factor)
        grow.defjvps(lambda tangent, result, c: slope(c) * tangent)
        return grow

    def key(factor):
        return Traced.of(with_rule(order, factor), np.zeros(1), "form").program

    assert key(1.0) == key(1.0) != key(2.0)


@pytest.mark.thorough
def test_a_call_uses_the_cache_and_leaves_the_settings_as_they_were(tmp_path):
    code = """
import os, pathlib, sys, jax, pandas, bayes_sf as sf
def kept(): return {file.name for file in pathlib.Path(sys.argv[1]).rglob("*-cache")}
before = dict(jax.config.values)
table = pandas.DataFrame({"x": 0.1, "y": [0.2, 0.5, 0.8], "value": 1.0, "error": 0.02})
try:
    sf.fit(table.drop(columns="error"), process="fg")
except sf.InputError:
    assert jax.config.values == before
sf.fit(table, process="fg")
assert jax.config.values == before and (ours := kept())
jax.jit(lambda a: a**3)(2.0)
assert kept() == ours
"""
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)
