"""A user's prior, evaluated at new points from what a result stores."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.bayes import prediction

DATA = sf.synthetic(grid={"x": np.repeat([0.1, 0.2, 0.4], 2), "y": np.tile([0.2, 0.8], 3)})


def stored(prior, draws=None):
    return prediction.to_store(sf.model(DATA, prior=prior).__wrapped__.__self__, draws)


def test_a_formula_is_stored_as_numbers_and_gives_its_values():
    def prior(x):
        powers = numpyro.sample("powers", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
        size = numpyro.sample("f", dist.HalfNormal())
        return {"f": size * x ** powers[0], "g": jnp.where(x > 0.3, jnp.sort(powers)[1], 0.0)}

    rng = np.random.default_rng(0)
    powers, size, x = rng.normal(size=(2, 90, 2)), rng.uniform(size=(2, 90)), np.array([0.15, 0.7])
    draws = {"powers": powers, "prior_f": size, "f": np.zeros((2, 90, 3))}
    arrays = stored(prior, draws)
    assert prediction.can_predict(arrays)
    found = prediction.functions_at(arrays, draws, x, None)
    assert_allclose(found[..., 0], size[..., None] * x ** powers[..., :1])
    assert_allclose(found[..., 1], powers.max(axis=-1, keepdims=True) * [0, 1])
    some = {name: each[1:, ::7] for name, each in draws.items()}
    assert_allclose(prediction.functions_at(arrays, some, x, None), found[1:, ::7])
    with pytest.raises(sf.InputError, match="not among them"):
        prediction.functions_at(arrays, draws | {"prior_f": 1.01 * size}, x, None)
    with pytest.raises(sf.InputError, match="does not hold it at x = 1e-09"):
        prediction.functions_at(arrays, draws, np.array([1e-9]), None)


def by_cell(x):
    return dict.fromkeys("fg", numpyro.sample("each", dist.Normal(0 * x, 1.0)))


def of_three(x):
    return dict.fromkeys("fg", numpyro.sample("a", dist.Normal()) * x * np.array([1.0, 2.0, 3.0]))


def centred(x):
    return dict.fromkeys("fg", numpyro.sample("a", dist.Normal()) * (x - x.mean()))


@pytest.mark.parametrize(
    ("prior", "reason"),
    [
        (by_cell, "'each' depends on the number of cells"),
        (of_three, "only for these 3 cells"),
        (centred, "depends on the others"),
    ],
)
def test_any_other_prior_is_refused_with_the_reason(prior, reason):
    arrays = stored(prior)
    assert not prediction.can_predict(arrays)
    with pytest.raises(sf.InputError, match=reason):
        prediction.functions_at(arrays, {}, np.array([0.3]), None)
