"""Our samplers beside a long run of NumPyro's own NUTS on the same model, for HERA's FL.

Run ``python -m validation.plain_nuts smooth``, or ``positive``; ``positive-smooth small`` takes 54
synthetic points. At each quantile of the plain run, the share of our draws below it should be the
same, within the Monte Carlo errors of both.
"""

import sys

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

import bayes_sf as sf
from validation.posteriors import small_table

INPUTS = [f"nnpdf:HERA_NC_{root}GEV_EP-SIGMARED" for root in (318, 300, 251, 225)]
CUT = "2<=Q2<=800"
LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)
CHAINS, WARMUP, DRAWS = 2, 500, 1500


def _share_below(draws: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws (chain, draw, ...): the share below the limit, and its effective sample size."""
    below = (draws < limit).astype(float)
    return below.mean(axis=(0, 1)), effective_sample_size(below)


def pulls(ours: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """(level, ...) the differences of the two shares, over their Monte Carlo error."""
    found = []
    for level in LEVELS:
        limit = np.quantile(plain, level, axis=(0, 1))
        (share, size), (expected, other_size) = (_share_below(d, limit) for d in (ours, plain))
        found.append(
            (share - expected) / np.sqrt(level * (1 - level) * (1 / size + 1 / other_size))
        )
    return np.array(found)


def main(prior: str, size: str = "hera") -> None:
    data = [small_table(r=0.02)] if size == "small" else INPUTS
    posterior = sf.sample(data, process="nc", select=CUT, prior=prior, draws=DRAWS)["posterior"]
    ours = np.stack([posterior["F2"], posterior["FL"]], axis=-1)
    model = sf.model(data, process="nc", select=CUT, prior=prior)
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    # Parallel chains would be one long call into jaxlib, whose memory then grows without bound.
    mcmc = MCMC(
        kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, chain_method="sequential"
    )
    mcmc.run(jax.random.key(0))
    plain = np.asarray(mcmc.get_samples(group_by_chain=True)["functions"])
    found = pulls(ours, plain)
    print(
        f"{prior}: {found.size} quantiles, mean pull {found.mean():+.2f}, "
        f"rms {np.sqrt(np.mean(found**2)):.2f}, largest {np.abs(found).max():.1f}. Plain NUTS had "
        f"{effective_sample_size(plain).min():.0f} effective draws or more, and "
        f"{mcmc.get_extra_fields()['diverging'].sum()} divergences."
    )


if __name__ == "__main__":
    main(*sys.argv[1:] or ["smooth"])
