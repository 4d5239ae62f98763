"""A program written against release 0.2, which uses each name and option that it added.

It runs unchanged on every later one. Its argument is a folder to write into.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bayes_sf as sf

out, here = Path(sys.argv[1]), Path(__file__).parent

x, y = np.repeat([0.1, 0.2, 0.4], 3), np.tile([0.2, 0.5, 0.8], 3)
factors = sf.coefficients("nc", x=x, Q2=10.0, y=y)
value = np.asarray(factors["F2"] * (0.8 - x) + factors["FL"] * 0.1)
table = pd.DataFrame({"x": x, "Q2": 10.0, "y": y, "value": value, "error": 0.01})
nc = {"process": "nc", "reduction": "massive"}

free = sf.fit(table, **nc)
first = "x Q2 n F2 F2_err FL FL_err R R_err chi2 status R_lo R_hi"
assert list(free.to_dataframe())[:13] == first.split()
assert free.covariance(labelled=True).loc["FL", "FL"].shape == (3, 3)
first = "cell x Q2 quantity kind name variance share"
assert list(free.to_dataframe("budget"))[:8] == first.split()

common = sf.fit(table, common="FL", **nc).to_dataframe("parameters")
assert list(common)[:7] == ["name", "x", "Q2", "value", "err", "lo", "hi"]
assert np.allclose(common["value"], 0.1)

formed = sf.fit(table, form={"F2": lambda x, a=1.0, b=0.0: a + b * x}, **nc)
assert len(formed.to_dataframe("correlations")) == 1
formed.save(out / "form.nc")
assert np.allclose(sf.predict(out / "form.nc", x=[0.15], Q2=10).to_dataframe()["F2"], 0.65)
at = pd.DataFrame({"x": [0.3], "Q2": [10.0]})
assert np.allclose(sf.predict(formed, cells=at).to_dataframe()["F2"], 0.5)

integral = sf.integrate(free, "FL", x=(0.1, 0.4), Q2=10, power=1)
first = "quantity power x_min x_max Q2 value err grid_err uncorrelated_err correlated_err"
assert list(integral.to_dataframe())[:10] == first.split()
assert np.allclose(integral.to_dataframe()["value"], 0.1 * (0.4**2 - 0.1**2) / 2)
assert np.allclose(sf.integrate(table, "FL", **nc).to_dataframe()["value"], 0.03)
assert "uncorrelated" in set(free.integrate("F2").to_dataframe("budget")["name"])

study = sf.compare(table, methods="chi2", toys=20, **nc)
assert set(study.to_dataframe("ratios")["function"]) == {"R"}
assert set(study.to_dataframe()["function"]) == {"F2", "FL"}

spin = sf.fit(here / "spin-table.csv", assume=["R=R1998", "F2=NMC95", "g2=WW"])
first = "g1_F1 g1_F1_err g2_F1 g2_F1_err A1 A1_err A2 A2_err g1 g1_err g2 g2_err"
assert list(spin.to_dataframe())[3:15] == first.split()
assert set(spin.to_dataframe()["target"]) == {"p", "d", "n"}
assert spin.integrate(rule="bjorken", Q2=3).to_dataframe()["value"].item() > 0

problem = sf.problem(table, **nc)
line = sf.estimators.parametric(
    problem, lambda p: jnp.stack([p[0] + p[1] * x[::3], p[2] + 0 * x[::3]], axis=1), [1.0, 0, 0]
)
assert np.allclose(line.parameters, [0.8, -1, 0.1])
assert line.parameter_covariance.shape == (3, 3)
assert problem.chi2(line.values) < 1e-9
