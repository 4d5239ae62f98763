"""Measured points with their kinematics and uncertainties, whatever file they came from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Input:
    """One input, and how it was understood."""

    name: str
    format: str
    sha256: str
    columns: tuple[tuple[str, str], ...] = ()
    """Each column or error label, with its role in plain words (also those left out)."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """N points with covariance ``diag(error²) + G Gᵀ + covariance``.

    A column of G is a column of ``sources``, times the value where it is ``multiplicative``.

    ``points`` has a row per point, on a range index. It always holds ``file``, ``line`` and ``x``,
    and, where the data give or imply them (NaN for the points of a file that does not):

    - ``Q2`` (GeV²), ``y``, ``Elab`` (GeV) and ``sqrts`` (GeV);
    - ``charge``: of the lepton, ±1; for a neutrino beam, of the outgoing lepton (−1 for ν);
    - ``helicity``: of the lepton, ±1;
    - ``spin``: the target's spin state, ±1, for rows that are to be subtracted in pairs;
    - ``transverse``: 1 for a transversely polarized target, 0 for a longitudinal one;
    - ``unpolarized``: the unpolarized cross section, where the value is an asymmetry;
    - ``exposure``: expected counts per unit of value, so that counts are ``value * exposure``;
    - ``coef_NAME``: the coefficient of the user's own function NAME.
    """

    points: pd.DataFrame
    value: np.ndarray
    error: np.ndarray
    """(N,) the uncorrelated errors in quadrature."""
    sources: np.ndarray
    """(N, S) signed shifts: fractions where ``multiplicative``, otherwise in the value's unit."""
    source_names: tuple[str, ...]
    multiplicative: np.ndarray
    """(S,) booleans."""
    covariance: np.ndarray | None = None
    process: str | None = None
    """The process, where the files name it."""
    asymmetry: bool = False
    """Whether the values are spin asymmetries rather than cross sections."""
    target: str | None = None
    inputs: tuple[Input, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.value)
