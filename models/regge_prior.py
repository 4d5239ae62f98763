"""A prior of your own, to copy: F2 = A x^(−λ) with λ rising in ln Q², and a constant R.

    bayes-sf sample models/hera_regge.toml

It takes the centres of the cells, and returns each extracted function at them.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def prior(x, Q2):
    size = numpyro.sample("A", dist.LogNormal(jnp.log(0.2), 1.0))
    slope = numpyro.sample("lambda_10", dist.Normal(0.2, 0.2))
    rise = numpyro.sample("rise", dist.Normal(0.0, 0.1))
    ratio = numpyro.sample("R_const", dist.HalfNormal(0.5))
    f2 = size * x ** -(slope + rise * jnp.log(Q2 / 10))
    return {"F2": f2, "FL": f2 * ratio / (1 + ratio)}
