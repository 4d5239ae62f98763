"""One Rd − Rp from SLAC's ratio of deuteron to proton: python models/slac_d_over_p.py

Data: Whitlow, SLAC-357. The table of ratios has no beam energy. So each row takes that of the same
experiment's nearest proton point, and is left out if none is near.
"""

import numpy as np
import pandas as pd

import bayes_sf as sf

NEAR = 0.02
"""The largest |Δx| + |Δ ln Q²| at which two points count as one setting of the spectrometer."""

ratio = pd.read_csv(sf.fetch("public:ratio/slac_d_over_p_original.csv"), index_col=0)
proton = pd.read_csv(sf.fetch("public:slac/whitlow_proton.csv"))

# A row for each ratio, and a column for each proton point.
x, q2, experiment = (ratio[[name]].to_numpy() for name in ("x", "Q2", "J"))
distance = abs(x - proton["x"].to_numpy()) + abs(np.log(q2 / proton["Q2"].to_numpy()))
distance[experiment != proton["J"].to_numpy()] = np.inf
ratio["Elab"] = proton["Elab"].to_numpy()[distance.argmin(axis=1)]
ratio = ratio[distance.min(axis=1) < NEAR]

# The ratio of the transverse cross sections is free in each bin.
bins = [
    "x=0.05,0.1,0.15,0.2,0.25,0.3,0.35,0.4,0.45,0.5,0.55,0.6,0.65,0.7,0.75,0.8,0.85,0.95",
    "Q2=0.5,1,2,4,8,16,32",
]
print(sf.fit(ratio, assume="R=0.2", bins=bins, centring="none", common="dR"))
