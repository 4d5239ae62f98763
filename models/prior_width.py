"""The width of a prior, chosen by evidence and by risk: python models/prior_width.py

The prior puts f and g around a model that is off by up to 20 %, with one relative width. The
evidence needs only the data. The risk needs the truth, which is known here: the data are synthetic.
"""

from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy.optimize import minimize

import bayes_sf as sf

data = sf.synthetic()
problem, x = sf.problem(data), np.unique(data.column("x"))
truth = np.asarray(sf.estimators.chi2(sf.problem(sf.synthetic(noise=None))).values)
model = truth * (1 + 0.2 * np.sin(np.outer(np.arange(len(x)), [0.7, 0.45]) + 1))
plain = jax.device_get(sf.estimators.chi2(problem))


def bayes(log_width, problem):
    return sf.estimators.posterior_mean(problem, model, (jnp.exp(log_width) * model) ** 2)


def losses(log_width):
    """−ln p(data); then the mse, the bias² and the variance of g, over the variance of χ²."""
    risk = sf.estimators.risk(lambda problem: bayes(log_width, problem), problem, truth)
    parts = jnp.stack([risk.mse, risk.bias**2, risk.variance]) / plain.errors**2
    return jnp.append(-bayes(log_width, problem).details["log_evidence"], parts[..., 1].mean(1))


with_slopes = jax.jit(lambda log_width: jax.jvp(losses, (log_width,), (1.0,)))
chosen = {}
print(f"{'chosen by':10}{'width':>7}{'bias²':>8}{'variance':>10}{'mse':>7}   of g; χ² has 0, 1, 1")
for k, name in enumerate(["evidence", "risk"]):
    found = minimize(lambda u, k=k: np.array(with_slopes(u[0]))[:, k], [-1.5], jac=True).x[0]
    chosen[name], (_, mse, bias2, variance) = np.exp(found), np.array(with_slopes(found)[0])
    print(f"{name:10}{chosen[name]:7.3f}{bias2:8.3f}{variance:10.3f}{mse:7.3f}")


def prior(x):
    units = numpyro.sample("units", dist.Normal(np.zeros(model.shape)).to_event(2))
    return dict(zip("fg", (model * (1 + chosen["evidence"] * units)).T, strict=True))


@jax.jit
def sample(key):
    sampler = MCMC(NUTS(sf.bayes.model), num_warmup=300, num_samples=2000, progress_bar=False)
    sampler.run(key, problem, prior, x=x, functions=("f", "g"))
    return sampler.get_samples(group_by_chain=True)["functions"]


draws = az.convert_to_dataset({"g": np.asarray(sample(jax.random.key(0)))[..., 1]})
mean, sd = draws["g"].mean(("chain", "draw")).values, draws["g"].std(("chain", "draw")).values
closed = jax.device_get(bayes(np.log(chosen["evidence"]), problem))
pulls = (mean - closed.values[:, 1]) / az.mcse(draws)["g"].values
print(f"NUTS beside the closed form: rms {np.sqrt(np.mean(pulls**2)):.2f} Monte Carlo errors")
assert np.abs(pulls).max() < 5

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
widths = np.geomspace(0.03, 3, 40)
curves = np.array([with_slopes(u)[0] for u in np.log(widths)])
left.semilogx(widths, curves[:, 1:], label=["mean squared error", "bias²", "variance"])
left.axhline(1, color="black", linewidth=1, label="χ²")
for (name, width), style in zip(chosen.items(), ("--", ":"), strict=True):
    left.axvline(width, ymax=0.75, color="gray", linestyle=style, label=f"chosen by {name}")
left.set(xlabel="relative width of the prior", ylabel="over the variance of χ²", ylim=(0, 1.8))
left.set_title("Risk for $g$, mean of the cells")
g, place = truth[:, 1], np.arange(len(x))
shown = {"χ²": plain, "posterior_mean": closed}
points = {name: (each.values[:, 1], each.errors[:, 1]) for name, each in shown.items()}
for k, (name, (value, error)) in enumerate((points | {"NumPyro": (mean, sd)}).items()):
    color = ("black", "C3", "C4")[k]
    right.errorbar(place + 0.22 * (k - 1), value / g, error / g, fmt=".", color=color, label=name)
right.axhline(1, color="gray", linewidth=1)
right.set_xticks(place[::3], [f"{each:.2g}" for each in x[::3]])
right.set(xlabel="$x$", ylabel="$g$ / truth", title="One data set, width by evidence")
left.legend(loc="upper right", ncols=2, fontsize="small")
right.legend(fontsize="small")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/prior_width.png", dpi=150)
print("Figure: results/prior_width.png")
