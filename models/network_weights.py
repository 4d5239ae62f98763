"""One network gives the weights of all cells: python models/network_weights.py

It sees a point's y and its error beside its cell's, and is told only to make the errors small. No
unbiased linear estimator can pass the Gauss-Markov bound, which χ² reaches. The data are synthetic.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import bayes_sf as sf

STEPS = 2000
problem = sf.problem(sf.synthetic())
best = sf.estimators.chi2(problem)
y, cell, log_error = map(np.asarray, (problem.abscissa, problem.cell, np.log(problem.error)))
features = np.column_stack([4 * y - 2, log_error - (np.bincount(cell, log_error) / 10)[cell]])


def estimate(net):
    weights = jnp.tanh(features @ net["in"] + net["bias"]) @ net["out"]
    return sf.estimators.from_weights(problem, weights)


def loss(net):
    excess = estimate(net).errors / best.errors
    return jnp.log(excess).mean(), excess.mean(axis=0)


def step(carry, _):
    net, state = carry
    gradient, excess = jax.grad(loss, has_aux=True)(net)
    change, state = adam.update(gradient, state)
    return (optax.apply_updates(net, change), state), excess


rng, adam = np.random.default_rng(0), optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
net = {"in": rng.normal(size=(2, 16)), "bias": rng.normal(size=16), "out": rng.normal(size=(16, 2))}
(net, _), history = jax.lax.scan(step, (net, adam.init(net)), length=STEPS)
history, trained = np.asarray(history), estimate(net)
print(f"{'step':>5}{'Δf / bound':>12}{'Δg / bound':>12}")
for number in (0, 10, 100, STEPS - 1):
    print(f"{number:5}{history[number, 0]:12.5f}{history[number, 1]:12.5f}")
assert np.max(trained.errors / best.errors) < 1.01

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
here = cell == 10
for k, name in enumerate("fg"):
    left.loglog(np.arange(1, STEPS + 1), history[:, k] - 1, label=f"${name}$")
    bound, found = (np.asarray(each.projector.weights)[here, k] for each in (best, trained))
    right.plot(y[here], bound, color=f"C{k}", label=f"${name}$: χ²")
    right.plot(y[here], found, "o", color=f"C{k}", label=f"${name}$: network")
left.set(xlabel="step of Adam", ylabel="error / bound − 1", title="Mean of the 20 cells")
right.set(xlabel="$y$", ylabel="weight of the point", title="One cell, after training")
left.legend()
right.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/network_weights.png", dpi=150)
print("Figure: results/network_weights.png")
