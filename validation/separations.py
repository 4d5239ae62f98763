"""The proton's form factors from SLAC, over the dipole."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayes_sf as sf
from validation.check import BOTH, Check, beside

MOMENT = 2.792847
SPECTROMETER = 0.958
"""The factor that brings NE11's 1.6 GeV spectrometer, set 3, to its 8 GeV one."""
OPTIONS = "--unit nb/sr --column estat=%stat_u --column esyst=%syst_u; set 3 times 0.958"


def rosenbluth(data: Path) -> pd.DataFrame:
    """Each Q² alone and without normalizations, as the experiments did. None is in both."""
    table = pd.read_csv(data / "elastic/slac_proton.csv")
    table["spectrometer_f"] = np.where(table["set"] == 3, SPECTROMETER, 1.0)
    columns = ["estat=%stat_u", "esyst=%syst_u", "enorm=ignore", "t_f=ignore", "theta=ignore"]
    return sf.fit(table, unit="nb/sr", column=columns).to_dataframe().dropna(subset="GE2")


def _check(title: str, experiment: int, name: str, source: str) -> Check:
    def compute(data: Path) -> pd.DataFrame:
        published = pd.read_csv(data / "published/elastic_form_factors.csv")
        rows = published[published["experiment"] == experiment]
        rows = rows.merge(rosenbluth(data), left_on="QQ", right_on="Q2", suffixes=("_theirs", ""))
        dipole = (1 + rows["Q2"] / 0.71) ** -2 * (MOMENT if name == "GM" else 1)
        ours, error = rows[name] / dipole, rows[f"{name}_err"] / dipole
        theirs = rows[f"{name}_theirs"]
        theirs_err = rows[[f"{name}_error-", f"{name}_error+"]].mean(axis=1)
        ones = np.ones(len(rows))
        return beside(ones, rows["Q2"], ours, error, theirs, theirs_err, both_errors=True)

    quantity = "GM/μGD" if name == "GM" else "GE/GD"
    return Check(f"SLAC {title}, {quantity}", quantity, source, OPTIONS, BOTH, compute)


CHECKS = tuple(
    _check(title, experiment, name, source)
    for title, experiment, source in (
        ("E140", 1, "Walker et al., as in gramolin/rosenbluth"),
        ("NE11", 2, "Phys. Rev. D50 (1994) 5491"),
    )
    for name in ("GE", "GM")
)
