"""Our model and kernel in the hands of NumPyro and ArviZ."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import stats

import bayes_sf as sf
from bayes_sf.bayes.diagnostics import arviz
from tests.oracles import random_arrays

Y = np.array([0.2, 0.5, 0.8])
DESIGN = np.column_stack([1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2])
TABLE = pd.DataFrame({"x": 0.1, "Q2": 5.0, "y": Y, "value": DESIGN @ [0.8, 0.3], "error": 0.02})
WITH_R = {"process": "nc", "reduction": "massive", "extract": "F2"}


def test_both_models_return_their_functions():
    problem = sf.Problem.from_arrays(**random_arrays(0))
    for model in (sf.model(TABLE, process="fg"), lambda: sf.bayes.model(problem)):
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            returned = model()
        assert returned.shape[1:] == (2,)
        assert_allclose(returned, trace["functions"]["value"])


def test_a_latent_is_an_assumed_value_under_jit():
    def model():
        r = numpyro.sample("R", dist.HalfNormal(0.5))
        sf.model(TABLE, prior="flat", assume={"R": r}, **WITH_R)()

    def written(r, f2=1.1):
        fl = f2 * (1 + 4 * 0.938272**2 * 0.1**2 / 5) * r / (1 + r)
        plus = DESIGN[:, 0] + 2 * (0.938272 * 0.1 * Y) ** 2 / 5
        points = stats.norm.logpdf(TABLE["value"], f2 - Y**2 / plus * fl, 0.02)
        return points.sum() + stats.halfnorm.logpdf(r, scale=0.5)

    def ours(r):
        return log_density(model, (), {}, {"R": r, "_cells": np.array([[1.1]])})[0]

    slope = (written(0.3 + 1e-6) - written(0.3 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.value_and_grad(ours))(0.3), [written(0.3), slope], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"prior": "smooth"}, "fix the basis"), ({"form": {"F2": lambda x, a=1.0: a * x}}, "χ² fit")],
)
def test_what_needs_a_fit_refuses_a_latent(options, message):
    with pytest.raises(sf.InputError, match=message):
        jax.eval_shape(lambda r: sf.model(TABLE, assume={"R": r}, **WITH_R, **options)(), 0.3)


@pytest.mark.parametrize(
    ("sampler", "method"),
    [("exact", "sequential"), pytest.param("nuts", "vectorized", marks=pytest.mark.thorough)],
)
def test_mcmc_drives_the_kernel_to_the_least_squares_solution(sampler, method):
    kernel = sf.kernel(sf.model(TABLE, process="fg", prior="flat", sampler=sampler))
    lengths = {"num_warmup": 100, "num_samples": 1000, "num_chains": 2}
    mcmc = MCMC(kernel, **lengths, chain_method=method, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("potential_energy",))
    draws = np.asarray(mcmc.get_samples(group_by_chain=True)["functions"])[:, :, 0]
    errors = 0.02 * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
    sizes = numpyro.diagnostics.effective_sample_size(draws)
    assert (np.abs(draws.mean(axis=(0, 1)) - [0.8, 0.3]) < 4 * errors / np.sqrt(sizes)).all()
    # Squares mix more slowly than the draws: allow them a third of the effective size.
    assert (np.abs(draws.std(axis=(0, 1)) / errors - 1) < 4 / np.sqrt(2 * sizes / 3)).all()
    logs = stats.norm.logpdf(TABLE["value"].to_numpy(), draws @ DESIGN.T, 0.02).sum(axis=-1)
    assert_allclose(arviz(plots=True).from_numpyro(mcmc).sample_stats["lp"], logs, atol=1e-9)
    with pytest.raises(sf.InputError, match="only a random key"):
        mcmc.run(jax.random.key(0), observe=False)


def test_the_kernel_refuses_another_model():
    with pytest.raises(sf.InputError, match="NUTS"):
        sf.kernel(lambda: numpyro.sample("a", dist.Normal()))


@pytest.mark.parametrize("prior", ["normal", pytest.param("smooth", marks=pytest.mark.thorough)])
def test_lp_is_the_log_prior_and_the_log_likelihood(prior):
    """These priors' sites are unbounded, so no Jacobian enters."""
    grid = {"x": np.repeat([0.1, 0.2, 0.4], 3), "y": np.tile(Y, 3)}
    tree = sf.sample(sf.synthetic(grid=grid), prior=prior, chains=2, draws=50)
    log_prior = sum(tree["log_prior"].data_vars.values())
    whole = log_prior + tree["log_likelihood"]["value"].sum("point")
    assert_allclose(tree["sample_stats"]["lp"], whole, atol=1e-8)
    for group in ("posterior", "sample_stats", "prior"):
        assert tree[group].attrs["inference_library"] == "numpyro"
        assert tree[group].attrs["inference_library_version"] == numpyro.__version__


@pytest.mark.thorough
def test_a_prior_that_reads_a_changed_value_is_not_served_stale():
    centre = [0.0]

    def prior(x):
        return {name: numpyro.sample(name, dist.Normal(centre[0], 1e-4)) for name in "fg"}

    for centre[0] in (0.5, 0.7):
        tree = sf.sample(TABLE, process="fg", prior=prior, chains=1, draws=50, warmup=50)
        assert tree["posterior"]["f"].mean() == pytest.approx(centre[0], abs=1e-3)
