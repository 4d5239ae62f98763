"""The numbers of docs/paper.md, on the built-in synthetic study: python models/paper_claims.py"""

import numpy as np

import bayes_sf as sf
from bayes_sf.estimators import chi2, chi2_a, optimized, orthogonal

problem = sf.problem(sf.synthetic())
best, by_a, plain = chi2(problem), chi2_a(problem), orthogonal(problem)
linear, richer = optimized(problem, degree=1), optimized(problem)
rough = plain.projector.rough_errors(problem)
differences = {
    "chi2-a − chi2, in σ": (by_a.values - best.values) / best.errors,
    "their χ²": by_a.chi2 - best.chi2,
    "optimized 1 + a y − orthogonal, in σ": (linear.values - plain.values) / best.errors,
    "their errors, relative": linear.errors / plain.errors - 1,
}
for name, difference in differences.items():
    print(f"{name}: at most {np.abs(difference).max():.0e}")
ratios = {
    "orthogonal": plain.errors,
    "orthogonal, rough": np.abs(rough),
    "optimized, degree 4": richer.errors,
    "chi2-a": by_a.errors,
    "chi2-a, plug-in": by_a.details["plug_in_errors"],
}
for name, errors in ratios.items():
    f, g = np.mean(errors / best.errors, axis=0)
    print(f"errors over those of chi2, {name}: f {f:.3f}, g {g:.3f}")
