"""What the corrections of neutrino cross sections share."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Measurements, place, scaled
from bayes_sf.errors import InputError
from bayes_sf.physics.nuclei import NUCLEI
from bayes_sf.processes.process import Unknowns
from bayes_sf.remarks import SILENCE, Remarks, note, warning

# Against CHORUS's own factors, the right pairs correlate by 0.87 or more and the wrong by 0.06.
_ALIKE = 0.7


class Kind(NamedTuple):
    """A kind of correction."""

    name: str
    """That of its option and of its factor."""
    spellings: str
    """A pattern for what files call it."""

    def names(self, label: str) -> bool:
        return re.search(self.spellings, label, re.IGNORECASE) is not None


ISOSCALAR = Kind("isoscalar", r"iso")
RADIATIVE = Kind("radiative", r"rad|qed|(?<![a-z])rc(?![a-z])")


def with_factor(data: Measurements, kind: Kind, factor: np.ndarray) -> Measurements:
    """The values and their absolute errors times the (N,) factor, which is kept by name."""
    if (bad := ~(np.isfinite(factor) & (factor > 0))).any():
        raise InputError(
            f"{place(data.points, int(np.argmax(bad)))}: the {kind.name} factor is not a positive "
            "number at these kinematics. Cut the point with --select."
        )
    factors = pd.DataFrame(index=data.points.index) if data.factors is None else data.factors
    if kind.name in factors:
        factors = factors.rename(columns={kind.name: f"{kind.name}_of_file"})
    factors = factors.assign(**{kind.name: factor})
    return dataclasses.replace(scaled(data, factor), factors=factors)


def with_remarks(data: Measurements, remarks: Remarks) -> Measurements:
    every = Remarks(data.notes, data.warnings) + remarks
    return dataclasses.replace(data, notes=every.notes, warnings=every.warnings)


def applied_before(data: Measurements, kind: Kind, pattern: np.ndarray) -> Remarks:
    """Refuse a file's own factor that has this correction's name, or its (N,) ``pattern``."""
    for name, factor in _factors(data).items():
        if kind.names(name) or _resembles(factor, pattern):
            raise InputError(
                f"The input's factor '{name}' looks like the {kind.name} correction, which would "
                f"be applied twice. Drop --{kind.name}, or give --column '{name}_f=ignore'."
            )
    remarks = SILENCE
    for name in filter(kind.names, data.source_names):
        remarks += warning(
            f"The source '{name}' looks like an error for the {kind.name} correction, which "
            f"--{kind.name} brings too. If the values are corrected already, drop --{kind.name}. "
            f"Otherwise give --treat '{name}=ignore'."
        )
    return remarks


def _factors(data: Measurements) -> dict[str, np.ndarray]:
    """Those that some point has."""
    table = pd.DataFrame() if data.factors is None else data.factors.dropna(axis=1, how="all")
    return {str(name): table[name].to_numpy(float) for name in table}


def _resembles(factor: np.ndarray, pattern: np.ndarray) -> bool:
    given = np.isfinite(factor)
    logarithm, pattern = np.log(factor[given]), pattern[given]
    if given.sum() < 20 or min(logarithm.std(), pattern.std()) < 1e-6:
        return False
    return bool(np.corrcoef(logarithm, pattern)[0, 1] > _ALIKE)


def left_uncorrected(data: Measurements, unknowns: Unknowns, asked: list[str]) -> Remarks:
    """What neutrino functions are without the usual steps, and the options that take them.

    ``asked`` names the corrections that were applied.
    """
    done = {kind.name for kind in (ISOSCALAR, RADIATIVE) if any(map(kind.names, _factors(data)))}
    done |= {*asked, *unknowns.functions, *unknowns.fixed}
    done |= {minor.name for minor in unknowns.typical}
    nucleus = NUCLEI.get(data.target or "")
    if data.target == "isoscalar" or (nucleus and nucleus.protons == 0.5):
        done.add("isoscalar")
    steps = {
        "isoscalar": ("any excess of neutrons or protons", f"--isoscalar {nucleus or 'Z=…,A=…'}"),
        "radiative": ("QED radiation", "--radiative leading-log"),
        "FL": ("the effect of FL", "--assume R=R1990"),
        "dxF3": ("the effect of ΔxF3", "--assume dxF3=pdf"),
    }
    if not (left := [step for name, step in steps.items() if name not in done]):
        return SILENCE
    flags = [flag for _, flag in left]
    flags += ["--pdf FOLDER"] if {"radiative", "dxF3"} - done else []
    return note(
        "Unless the input is corrected already, these functions are effective ones, per nucleon of "
        f"the target. They include {'; '.join(words for words, _ in left)}. Published F2 and xF3 "
        f"do not. For that kind, give {' '.join(flags)}."
    )
