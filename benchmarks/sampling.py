"""Effective draws per second on HERA FL with flat priors. Each side compiles in a new process."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import bayes_sf as sf
from bayes_sf.bayes import density
from bayes_sf.bayes.priors.cells import FLAT
from bayes_sf.bayes.priors.prior import CELLS, Grid
from bayes_sf.bayes.samplers import sampling
from benchmarks.tools import Rows, hera_problem, in_process, once, seconds, times

CHAINS, DRAWS = 4, 1500


def _ours(problem: sf.Problem, sampler: str) -> dict[str, jax.Array]:
    model = density.build(problem, Grid(("F2", "FL")), FLAT, "normal", 5.0, None)
    plan = sampling.plan(model, sampler, None, DRAWS)
    (draws,) = sampling.Sampler(model, plan, CHAINS, seed=0).run()
    sites = draws.sites
    return {"functions": sites[CELLS], "shifts": sites["shifts"]}


def _centred(problem: sf.Problem) -> dict[str, jax.Array]:
    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real, (), problem.shape)
        functions = numpyro.sample("functions", flat)
        shifts = numpyro.sample("shifts", dist.Normal().expand(problem.sources.shape[1:]))
        mean = jnp.sum(problem.design * functions[problem.cell], axis=1) + problem.sources @ shifts
        numpyro.sample("value", dist.Normal(mean, problem.error), obs=problem.value)

    mcmc = MCMC(
        NUTS(model), num_warmup=500, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples(group_by_chain=True)


def measure(side: str) -> tuple[float, float]:
    """The lowest effective sample size per second, and for our side the time spent compiling."""
    if side == "centred":
        numpyro.set_host_device_count(CHAINS)
    problem = hera_problem()

    def sample() -> dict[str, np.ndarray]:
        return jax.device_get(_centred(problem) if side == "centred" else _ours(problem, side))

    total, draws = once(sample)
    sizes = {name: effective_sample_size(array) for name, array in draws.items()}
    exact = sf.estimators.chi2(problem)
    pulls = (draws["functions"].mean(axis=(0, 1)) - exact.values) / exact.errors
    assert np.abs(pulls * np.sqrt(sizes["functions"])).max() < 5, side
    compile_time = 0.0 if side == "centred" else total - once(sample)[0]
    return min(size.min() for size in sizes.values()) / total, compile_time


def run() -> Rows:
    theirs, _ = in_process("sampling.measure", "centred")
    rows = []
    for sampler, name in (("nuts", "whitened NUTS"), ("exact", "exact draws")):
        ours, compile_time = in_process("sampling.measure", sampler)
        cells = [f"{ours:,.0f}/s", f"{seconds(compile_time)}, included", "centred NumPyro"]
        rows.append([f"Lowest ESS, {name}", *cells, f"{theirs:.1f}/s", times(ours / theirs)])
    return rows
