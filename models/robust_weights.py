"""A trained nonlinear estimator beats χ² under heavy tails: python models/robust_weights.py

χ² is the best linear unbiased estimator for any noise, but under Student's t a nonlinear one does
better. This one refits twice, each time weighting a point by a learned function of its pull. It is
judged on pseudo-experiments that it was not trained on. The data are synthetic.
"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import bayes_sf as sf

NU, STEPS, TOYS = 3.0, 100, 3000
problem = sf.problem(sf.synthetic(noise=None))
plain = sf.estimators.chi2(problem)
risk = partial(sf.estimators.risk, problem=problem, truth=plain.values, noise="student-t", nu=NU)


def trust(net, pulls):
    """A point's weight, beside the one that χ² gives it."""
    return jnp.exp(jnp.tanh(jnp.log1p(pulls[:, None] ** 2) * net["in"] + net["bias"]) @ net["out"])


def robust(net, problem):
    def refit(pulls, _):
        weights = problem.design * (trust(net, pulls) / problem.error**2)[:, None]
        fit = sf.estimators.from_weights(problem, weights)
        return fit.pulls, fit.values

    return jax.lax.scan(refit, jnp.zeros_like(problem.value), length=3)[1][-1]


def loss(net, key, toys):
    """The mean squared errors of f and g, over the exact ones of χ²."""
    return (risk(partial(robust, net), key=key, toys=toys).mse / plain.errors**2).mean(axis=0)


def step(carry, key):
    net, state = carry
    change, state = adam.update(jax.grad(lambda net: loss(net, key, 16).mean())(net), state)
    return (optax.apply_updates(net, change), state), None


adam = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
net = {"in": np.ones(4), "bias": -np.arange(4.0), "out": np.zeros(4)}
training, test = jax.random.split(jax.random.key(0))
(net, _), _ = jax.lax.scan(step, (net, adam.init(net)), jax.random.split(training, STEPS))
found = jax.device_get(jax.jit(lambda: risk(partial(robust, net), key=test, toys=TOYS))())
ratio, bias = found.mse / np.asarray(plain.errors) ** 2, found.bias / np.sqrt(found.variance / TOYS)
print(f"Student's t with ν = {NU:g}; {TOYS} new pseudo-experiments")
print(f"{'':3}{'mse / that of χ²':>17}{'rms bias / its error':>22}")
for k, name in enumerate("fg"):
    print(f"{name:3}{ratio[:, k].mean():17.3f}{np.sqrt(np.mean(bias[:, k] ** 2)):22.2f}")
assert ratio.mean() < 0.85

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
pulls = np.linspace(0, 5, 100)
learned = np.asarray(jax.jit(trust)(net, pulls))
left.plot(pulls, learned / learned[0], color="C3", label="learned")
left.plot(pulls, 1 / (1 + pulls**2 / (NU - 2)), "--", color="gray", label="maximum likelihood")
left.set(xlabel="|pull|", ylabel="weight, relative to that at pull 0", ylim=(0, 1.1))
right.plot(ratio, "o", label=["$f$", "$g$"])
right.set(xlabel="cell", ylabel="mean squared error / that of χ²", ylim=(0, 1.1))
right.set_xticks(range(0, len(ratio), 5))
for axes in (left, right):
    axes.axhline(1, color="black", linewidth=1, label="χ²")
    axes.legend(loc="center right" if axes is left else "lower right")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/robust_weights.png", dpi=150)
print("Figure: results/robust_weights.png")
