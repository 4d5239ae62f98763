"""Measured points with their kinematics and uncertainties, whatever file they came from.

The kinematics of the points, as plain arrays by name.
"""

import dataclasses
import hashlib
import html
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.data.draft import some
from bayes_sf.data.selection import Columns, as_text, passes
from bayes_sf.messages import InputError

REDUCED, CONVERTED = "reduced", "converted"
"""In `Measurements.observables`: a value that needs no conversion, and one that has had it."""
PROPAGATED = "propagated"
"""In brackets after a source's name in a plain table, it says that the source is not fitted."""
JOINED = "joined"
"""In the same place, it says that experiments share the source."""


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Input:
    """One input, and how it was understood."""

    name: str
    format: str
    sha256: str
    columns: tuple[tuple[str, str], ...] = ()
    """Each column or error label, with its role in plain words (also those left out)."""
    skipped: tuple[str, ...] = ()
    """Each row that was skipped, with the reason."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """N points with covariance ``diag(error²) + G Gᵀ + covariance``.

    A column of G is a column of ``sources``, times the value where it is ``multiplicative``.

    ``points`` has a row per point, on a range index. It always holds ``file``, ``line`` and ``x``,
    and, where the data give or imply them (NaN for the points of a file that does not):

    - ``Q2`` (GeV²), ``y``, ``Elab`` (GeV) and ``sqrts`` (GeV); ``W2`` (GeV²) where it is printed;
    - ``target``: text, only where there are several;
    - ``experiment``: text, where ``--normalization`` names a column or a file holds the sources of
      several experiments: that name, or else the file;
    - ``massless``: 1 where an ``nc`` value was divided by Y₊, 0 where by Ỹ;
    - ``asymmetry_kind``: 0 for A∥, 1 for A⊥, 2 for A1 and 3 for A2;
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
    """The target of all points. None if it is unknown, or if ``points`` has a column of them."""
    unit: str | None = None
    """The unit that the values were converted to, where the files print one."""
    inputs: tuple[Input, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    extra: pd.DataFrame | None = None
    """The numeric columns of plain tables that have no role, with a row per point."""
    factors: pd.DataFrame | None = None
    """The correction factors that values and errors already include, by name, with a row per
    point. NaN for the points of a file that lacks one."""
    observables: np.ndarray | None = None
    """(N,) what each value is, where any was printed as a raw cross section."""
    proportional: tuple[str, ...] = ()
    """The sources that are multiplicative only because they are proportional to the values."""
    propagated: tuple[str, ...] = ()
    """The sources that enter the errors of the results, and are not fitted."""
    text: pd.DataFrame | None = None
    """The text columns of plain tables, with a row per point. NaN where a file lacks one."""
    joined: tuple[str, ...] = ()
    """In lower case, the sources that are one source for all experiments."""
    conflicts: pd.DataFrame | None = None
    """With a row per point: the refusal of a point whose kinematics disagree, and otherwise NaN."""
    accepted: frozenset[str] = frozenset()
    """The checks that ``--accept`` has turned off."""

    @property
    def is_invented(self) -> bool:
        """Whether the values are synthetic, the bare arrays of a Problem, or placeholders.

        A table of kinematics for pseudo-experiments, for example, has one value in every row.
        """
        is_constant = np.ptp(self.value) == 0 and (len(self) > 1 or self.value[0] == 0)
        formats = {item.format for item in self.inputs}
        return bool(is_constant) or formats <= {"synthetic", "Problem"}

    @property
    def files(self) -> tuple[str, ...]:
        """The names of the inputs that gave points, even if a cut has removed them all."""
        read = (item.name for item in self.inputs if item.format != "matrix")
        return tuple(dict.fromkeys([*read, *self.points["file"].unique()]))

    @property
    def columns(self) -> Columns:
        further = [table for table in (self.extra, self.text) if table is not None]
        return Columns(self.points, self.target, further)

    def column(self, name: str) -> np.ndarray:
        """(N,) any column that a cut can name, such as ``file``, ``exp`` or ``Elab``."""
        return self.columns.named(name, "This")

    def labels(self, name: str) -> np.ndarray:
        """(N,) the `column` as text."""
        return as_text(self.column(name))

    @property
    def observable(self) -> str:
        """``reduced``, or the raw cross sections that await a process, such as ``dOmega-dE``."""
        kinds = set() if self.observables is None else set(np.unique(self.observables))
        return ", ".join(sorted(kinds - {REDUCED, CONVERTED})) or REDUCED

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return f"<Measurements: {self._summary()}>"

    def _summary(self) -> str:
        files = some([item.name for item in self.inputs], 3)
        warned = f"; {len(self.warnings)} warnings" if self.warnings else ""
        sources = len(self.source_names)
        return f"{len(self)} points and {sources} correlated sources, from {files}{warned}"

    def _repr_html_(self) -> str:
        facts = {"process": self.process, "target": self.target, "unit": self.unit}
        known = "".join(f"; {name} {fact}" for name, fact in facts.items() if fact)
        remarks = [f"Warning: {text}" for text in self.warnings] + list(self.notes)
        items = "".join(f"<li>{html.escape(remark)}</li>" for remark in remarks[:20])
        more = f"<li>and {len(remarks) - 20} more</li>" if len(remarks) > 20 else ""
        table = self.points.assign(value=self.value, error=self.error)
        return (
            f"<div><p><b>Measurements</b>: {html.escape(self._summary() + known)}</p>"
            f"<ul>{items}{more}</ul>{table.to_html(max_rows=10, max_cols=20, escape=True)}</div>"
        )

    def select(self, *cuts: str) -> "Measurements":
        """The points that pass every cut, such as ``"0.1<x<0.5"`` or ``"exp!=e140"``.

        A glob before a cut, as in ``"bcdms*:line!=198"``, narrows it to those files.
        """
        keep = np.ones(len(self), bool)
        for cut in cuts:
            keep &= passes(self.columns, cut, self.files if ":" in cut else ())
            if not keep.any():
                raise InputError(f"No point is left after the cut {cut!r}. Loosen the selection.")
        if not cuts:
            return self
        note = f"The selection {' and '.join(cuts)} keeps {keep.sum()} of {len(self)} points."
        kept = with_one_target(take(self, np.flatnonzero(keep)))
        return dataclasses.replace(kept, notes=(*self.notes, note))

    def to_dataframe(self) -> pd.DataFrame:
        """A plain table that `read` takes back, apart from any dense covariance."""
        labels = []
        for name, relative, shifts in zip(
            self.source_names, self.multiplicative, self.sources.T, strict=True
        ):
            spans = "experiment" in self.points and self.points["experiment"][shifts != 0].nunique()
            tags = [PROPAGATED] * (name in self.propagated) + [JOINED] * (spans > 1)
            labels.append(f"{'%' * bool(relative)}{name}_c" + f" [{' '.join(tags)}]" * bool(tags))
        sources = pd.DataFrame(self.sources * np.where(self.multiplicative, 100, 1), columns=labels)
        points = self.points.dropna(axis=1, how="all").assign(value=self.value, error=self.error)
        if self.observable != REDUCED:
            points = points.assign(obs=self.observables, unit=self.unit)
        table = pd.concat([points, sources], axis=1)
        return table if self.target is None else table.assign(target=self.target)


def take(data: Measurements, rows: np.ndarray) -> Measurements:
    """The points at these indices."""

    def of(table: pd.DataFrame | None) -> pd.DataFrame | None:
        return None if table is None else table.iloc[rows].reset_index(drop=True)

    return dataclasses.replace(
        data,
        points=data.points.iloc[rows].reset_index(drop=True),
        value=data.value[rows],
        error=data.error[rows],
        sources=data.sources[rows],
        covariance=None if data.covariance is None else data.covariance[np.ix_(rows, rows)],
        extra=of(data.extra),
        text=of(data.text),
        factors=of(data.factors),
        conflicts=of(data.conflicts),
        observables=None if data.observables is None else data.observables[rows],
    )


def scaled(data: Measurements, factor: np.ndarray) -> Measurements:
    """Each value, with all its absolute errors, times its (N,) positive factor."""
    return dataclasses.replace(
        data,
        value=data.value * factor,
        error=data.error * factor,
        sources=data.sources * np.where(data.multiplicative, 1, factor[:, None]),
        covariance=None if data.covariance is None else data.covariance * np.outer(factor, factor),
    )


def with_one_target(data: Measurements) -> Measurements:
    """Without the column of targets, if all are the same."""
    if "target" not in data.points or data.points["target"].nunique() > 1:
        return data
    target = str(data.points["target"].iloc[0])
    return dataclasses.replace(data, points=data.points.drop(columns="target"), target=target)


def place(points: pd.DataFrame, row: int) -> str:
    """Where a point stands in its file."""
    point = points.iloc[int(row)]
    if isinstance(point.get("table"), str):
        return f"{point['file']}, {point['table']}, row {point['line']}"
    return f"{point['file']}, line {point['line']}"


Arrays: TypeAlias = dict[str, np.ndarray]

EQUAL = 1e-9
"""Two numbers this close, relative to their size, differ only by rounding."""

_CURES = {
    "y": "Add a column y, Elab or sqrts, or give --set Elab=GEV",
    "Q2": "Add the column, or name it with --column NAME=Q2",
    "transverse": "Add the column (0 or 1), or give --set transverse=0",
}


def columns_of(data: Measurements) -> Arrays:
    """The numeric kinematics."""
    numeric = data.points.select_dtypes("number").drop(columns="line")
    return {str(key): numeric[key].to_numpy(float) for key in numeric}


def complete_columns(data: Measurements) -> Arrays:
    """`columns_of`, without a Q² that only some points have, and with each point's ``target``."""
    columns = columns_of(data)
    if "Q2" in columns and np.isnan(columns["Q2"]).any():
        del columns["Q2"]
    if "target" in data.points:
        columns["target"] = data.points["target"].to_numpy(str)
    elif data.target is not None:
        columns["target"] = np.full(len(data), data.target)
    return columns


def require(data: Measurements, key: str, what: str) -> np.ndarray:
    """A column that every point must have."""
    values = data.points[key].to_numpy(float) if key in data.points else np.full(len(data), np.nan)
    if np.isnan(values).any():
        cure = _CURES.get(key, f"Add the column, or give --set {key}=VALUE")
        row = int(np.argmax(np.isnan(values)))
        raise InputError(f"{place(data.points, row)}: {what} needs {key}. {cure}.")
    return values


def equal_groups(columns: list[np.ndarray], tolerance: float = EQUAL) -> np.ndarray:
    """Number the distinct rows, in the order of the columns. Rounding does not separate them."""
    group = np.zeros(len(columns[0]), int)
    for column in columns:
        distinct, label = np.unique(column, return_inverse=True)
        if distinct.dtype.kind == "f":
            apart = np.diff(distinct) > tolerance * np.abs(distinct[1:])
            label = np.append(0, np.cumsum(apart))[label]
        group = np.unique(group * len(distinct) + label, return_inverse=True)[1]
    return group
