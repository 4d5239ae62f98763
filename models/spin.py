"""g1 and g2 from synthetic longitudinal and transverse spin differences: python models/spin.py"""

import itertools

import pandas as pd

import bayes_sf as sf


def truth(x):
    g1 = 0.8 * x**0.3 * (1 - x) ** 3
    return {"g1": g1, "g2": g1 * (0.3 - 2 * x)}


points = itertools.product([0.1, 0.2, 0.3, 0.45, 0.6], [4.0], [27.0, 48.0], [0, 1])
grid = pd.DataFrame(points, columns=["x", "Q2", "Elab", "transverse"])
data = sf.synthetic(truth, process="polarized", grid=grid, error=0.05, sources={"beam": 0.03})
result = sf.fit(data)
print(result)
print("\nThe truth:", pd.DataFrame(truth(result.to_dataframe()["x"])).round(4), sep="\n")
