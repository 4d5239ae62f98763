"""What each of the samplers' copies of library code buys."""

import jax
import numpy as np

import bayes_sf as sf
from bayes_sf.bayes.diagnostics import power_scaling, with_arviz
from bayes_sf.bayes.samplers import keys, sampling
from benchmarks.tools import Rows, hera_inputs, in_process, once, seconds, times

CUT = "2<=Q2<=800"


def with_generator(name: str) -> float:
    """The seconds of a first, short NUTS run, nearly all of which is compilation."""
    if name == "jax":
        keys.key = lambda words: jax.random.wrap_key_data(jax.numpy.asarray(words))
    return once(lambda: sf.sample(sf.synthetic(), prior="positive", draws=50, warmup=50))[0]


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


def run() -> Rows:
    ours, theirs = (in_process("bayes.with_generator", name) for name in ("own", "jax"))
    cells = [seconds(ours), "included", "JAX's own keys", seconds(theirs), times(theirs / ours)]
    return [["A first NUTS run with SplitMix64 keys", *cells], *diagnostics()]
