import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide, init_to_feasible
from numpyro.infer.util import log_density
from scipy import integrate, stats

import bayes_sf as sf
from bayes_sf.bayes.samplers import coordinates, kernel, sampling
from tests.oracles import random_arrays

ARRAYS = random_arrays(0)
SMALL = {"x": np.repeat([0.1, 0.2, 0.4], 4), "y": np.tile([0.1, 0.4, 0.6, 0.9], 3)}


@pytest.mark.parametrize("likelihood", ["normal", "student-t", "poisson"])
def test_the_density_is_the_written_one(likelihood):
    relative = np.linspace(0.01, 0.1, 12)[:, None]
    arrays = ARRAYS | {"design": np.abs(ARRAYS["design"]), "value": np.arange(12) / 5}
    problem = sf.Problem.from_arrays(**arrays, relative_sources=relative)

    def prior(x):
        size = numpyro.sample("size", dist.Exponential(1.0))
        return {"f0": size * x, "f1": 1.0}

    x, shifts = np.array([0.1, 0.2, 0.3]), np.array([0.3, -0.5, 1.2])
    options = {"x": x, "exposure": np.full(12, 5.0), "nu": 4}
    sites = {"size": 2.0, "shifts": shifts}
    found = log_density(sf.bayes.model, (problem, prior, likelihood), options, sites)[0]
    mean = arrays["design"][:, 0] * 2 * x[arrays["cell"]] + arrays["design"][:, 1]
    mean = mean * (1 + relative[:, 0] * shifts[2]) + arrays["sources"] @ shifts[:2]
    points = {
        "normal": stats.norm.logpdf(arrays["value"], mean, arrays["error"]),
        "student-t": stats.t.logpdf(arrays["value"], 4, mean, arrays["error"] / np.sqrt(2)),
        "poisson": stats.poisson.logpmf(np.arange(12), 5 * mean),
    }[likelihood]
    assert found == pytest.approx(points.sum() + stats.norm.logpdf(shifts).sum() - 2)


def test_it_works_with_svi_and_predictive():
    problem = sf.Problem.from_arrays(**ARRAYS)
    guide = autoguide.AutoDelta(sf.bayes.model, init_loc_fn=init_to_feasible)
    svi = SVI(sf.bayes.model, guide, numpyro.optim.Minimize(), Trace_ELBO())
    state = jax.jit(lambda key: svi.update(svi.init(key, problem), problem)[0])(jax.random.key(0))
    predict = Predictive(sf.bayes.model, guide=guide, params=svi.get_params(state), num_samples=5)
    draws, fit = predict(jax.random.key(1), problem, observe=False), sf.estimators.chi2(problem)
    assert (np.abs(draws["functions"][0] - fit.values) < 0.05 * fit.errors).all()
    assert draws["value"].std(axis=0).all()


def test_an_improper_posterior_is_refused():
    problem = sf.Problem.from_arrays(**random_arrays(0, sizes=(3, 1)))
    with pytest.raises(sf.InputError, match="Cell 1 cannot be solved"):
        sf.bayes.model(problem, "flat")


@pytest.mark.parametrize("prior", ["normal", "positive", "power-law", "positive-smooth"])
def test_the_gradient_lowers_for_cuda(prior):
    model = sf.model(
        sf.synthetic(grid=SMALL, sources={"norm": 0.02}), prior=prior
    ).__wrapped__.__self__
    trace = jax.eval_shape(lambda: coordinates.start(model))
    gradient = jax.jit(jax.grad(lambda sites: coordinates.energy(model, sites)))
    for function, argument in ((gradient, trace), (jax.jit(kernel.approximate), model)):
        lowered = function.trace(argument).lower(lowering_platforms=("cuda",))
        assert "callback" not in lowered.as_text()
    assert jax.export.export(gradient, platforms=["cuda"])(trace).platforms == ("cuda",)


@pytest.mark.thorough
def test_a_bounded_posterior_has_the_moments_of_a_quadrature():
    data = sf.synthetic(
        {"F2": 1, "FL": -0.05},
        process="nc",
        grid={"x": 0.01, "Q2": 50, "y": [0.2, 0.5, 0.7]},
        noise=None,
    )
    table = sf.Result(sf.sample(data, prior="positive")).to_dataframe().iloc[0]
    free = sf.fit(data).to_dataframe().iloc[0]
    # The upper bound and the prior's width are 5σ and 100σ away.
    fl = np.linspace(0, 1, 4001)
    density = stats.norm.pdf(fl, free["FL"], free["FL_err"])
    mean, square = (
        integrate.trapezoid(fl**n * density) / integrate.trapezoid(density) for n in (1, 2)
    )
    sd = np.sqrt(square - mean**2)
    assert abs(table["FL"] - mean) < 4 * sd / np.sqrt(table["FL_ess"])
    # An exponential distribution's sd has a relative error of √(2/n).
    assert abs(table["FL_err"] / sd - 1) < 4 * np.sqrt(2 / table["FL_ess"])


@pytest.mark.parametrize("prior", ["flat", "positive", "positive-smooth"])
def test_whole_segments_of_vectorized_chains_lower_for_cuda(prior):
    """One case for each of the three kernels. The host is asked nothing within a segment."""
    model = sf.model(sf.synthetic(grid=SMALL), prior=prior).__wrapped__.__self__
    plan = sampling.plan(model, "auto", None, None)

    def segment(model, keys):
        one = kernel.approximate(model)
        both = jax.tree.map(lambda array: jax.numpy.stack([array, array]), one)
        return sampling._advance(model, both, sampling._start(model, both, keys, plan), plan)

    traced = jax.jit(segment).trace(model, jax.random.split(jax.random.key(0)))
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in program
    assert "callback" not in program
