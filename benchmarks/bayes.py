"""What each of the samplers' copies of library code buys."""

import jax
import numpy as np
from numpyro.contrib.hsgp.spectral_densities import spectral_density_matern

import bayes_sf as sf
from bayes_sf.bayes.diagnostics import power_scaling, with_arviz
from bayes_sf.bayes.priors.gaussian_process import matern_spectrum
from bayes_sf.bayes.samplers import keys, sampling
from benchmarks.tools import Rows, hera_inputs, in_process, once, seconds, times

CUT = "2<=Q2<=800"


def with_generator(name: str) -> float:
    """The seconds of a first, short NUTS run, nearly all of which is compilation."""
    if name == "library":
        keys.key = lambda words: jax.random.wrap_key_data(jax.numpy.asarray(words))
    return once(lambda: sf.sample(sf.synthetic(), prior="positive", draws=50, warmup=50))[0]


def with_spectrum(name: str) -> float:
    """The seconds to trace and compile the slopes of the Matérn spectrum."""
    frequencies = np.random.default_rng(0).uniform(0, 9, (200, 2))

    def spectrum(length: jax.Array) -> jax.Array:
        if name == "own":
            return matern_spectrum(jax.numpy.asarray(frequencies), length)
        return spectral_density_matern(2, 2.5, frequencies, 1.0, length)

    jax.jit(jax.numpy.exp)(frequencies)
    return once(lambda: jax.jit(jax.jacfwd(spectrum))(np.ones(2)).block_until_ready())[0]


def diagnostics(chains: int = 4, draws: int = 500) -> Rows:
    """For all functions of HERA's cells."""
    options = {"select": CUT, "error_scale": "data"}
    tree = sf.sample(hera_inputs(), chains=chains, draws=draws, **options)  # type: ignore[arg-type]
    functions, az = tree["posterior"].to_dataset()[["F2", "FL"]], with_arviz.arviz()
    ours = once(lambda: with_arviz.convergence(functions))[0]
    theirs = once(
        lambda: [az.rhat(functions), *(az.ess(functions, method=m) for m in ("bulk", "tail"))]
    )[0]
    rows = [("R-hat and ESS", ours, theirs)]

    model = sf.model(hera_inputs(), **options).__wrapped__.__self__  # type: ignore[arg-type, attr-defined]
    plan = sampling.plan(model, "exact", None, draws)
    values = next(sampling.Sampler(model, plan, chains, 0).run()).values
    flat = [np.asarray(values.sites["functions"])]
    ours = once(lambda: power_scaling.sensitivities(model, values.sites, values.log_prior, flat))[0]
    parts, names = ("prior", "likelihood"), ["F2", "FL"]
    if hasattr(az, "psense"):
        theirs = once(lambda: [az.psense(tree, group=p, var_names=names) for p in parts])[0]
    else:
        data = az.from_datatree(tree)
        theirs = once(lambda: [az.psens(data, component=p, var_names=names) for p in parts])[0]
    return [
        [f"{what} of HERA's functions", seconds(a), "included", "ArviZ", seconds(b), times(b / a)]
        for what, a, b in [*rows, ("Power-scaling sensitivity", ours, theirs)]
    ]


def _first_calls(what: str, function: str, peer: str) -> list[str]:
    ours, theirs = (in_process(f"bayes.{function}", name) for name in ("own", "library"))
    return [what, seconds(ours), "included", peer, seconds(theirs), times(theirs / ours)]


def run() -> Rows:
    return [
        _first_calls("A first NUTS run with SplitMix64 keys", "with_generator", "JAX's own keys"),
        _first_calls("A first call of the Matérn spectrum's slopes", "with_spectrum", "NumPyro's"),
        *diagnostics(),
    ]
