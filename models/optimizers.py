"""Weight families and optimizers on the built-in synthetic study: python models/optimizers.py"""

import numpy as np
import optax

import bayes_sf as sf

problem = sf.problem(sf.synthetic())
bound = sf.estimators.chi2(problem, joint=False).errors
trials = {
    "1 + a y (orthogonal)": {"degree": 1},
    "y^a": {"family": "power"},
    "exp(a y)": {"family": "exponential"},
    "degree 2": {"degree": 2},
    "degree 4": {},
    "degree 4, Adam": {"optimizer": optax.adam(0.02), "steps": 500},
    "degree 4, plain descent": {"optimizer": optax.sgd(0.5)},
    "free weights": {"family": "free"},
}
print(f"{'weights':26}{'Δf / bound':>11}{'Δg / bound':>12}{'steps':>7}{'converged':>11}")
for name, options in trials.items():
    estimate = sf.estimators.optimized(problem, **options)
    f, g = np.mean(estimate.errors / bound, axis=0)
    steps, converged = estimate.details["steps"].max(), estimate.details["converged"].sum()
    print(f"{name:26}{f:11.4f}{g:12.4f}{steps:7}{converged:8}/20")
