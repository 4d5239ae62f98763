"""`Measurements`: points with their kinematics and errors, whatever file they came from.

This is what reading gives, and what every analysis starts from. The functions below the class take
points from it, rescale it, and give its kinematics as plain arrays. The last ones apply cuts such
as ``2<=Q2<=800``, ``exp!=e140`` or ``bcdms*:line!=198``. A cut is parsed, never evaluated as code.
"""

import dataclasses
import hashlib
import html
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.data import names, numbers, options
from bayes_sf.data.draft import some
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.kinematics import hadronic_mass2

Arrays: TypeAlias = dict[str, np.ndarray]
EQUAL = 1e-9
"""Two numbers this close, relative to their size, differ only by rounding."""
_CURES = {
    "y": "Add a column y, Elab or sqrts, or give --set Elab=GEV",
    "Q2": "Add the column, or name it with --column NAME=Q2",
    "transverse": "Add the column (0 or 1), or give --set transverse=0",
}
_COMPARE = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": lambda a, b: np.isclose(a, b, rtol=1e-9, atol=0),
    "!=": lambda a, b: ~np.isclose(a, b, rtol=1e-9, atol=0),
    "<": operator.lt,
    ">": operator.gt,
    "=": lambda a, b: np.isclose(a, b, rtol=1e-9, atol=0),
}
_SIGN = re.compile(f"({'|'.join(_COMPARE)})")


REDUCED, CONVERTED = "reduced", "converted"
"""In `Measurements.observables`: a value that needs no conversion, and one that has had it."""
PROPAGATED = "propagated"
"""In brackets after a source's name in a plain table, it says that the source is not fitted."""
JOINED = "joined"
"""In the same place, it says that experiments share the source."""


def digest(content: bytes) -> str:
    """The SHA-256 of an input, by which a result records what it was made from."""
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
    - ``quantity``: the place in `names.QUANTITIES` of a published quantity such as F2, and 0 for
      other points. Such a point needs no y, and its ``massless`` is 0;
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
    def further(self) -> list[tuple[str, pd.Series]]:
        """The columns of plain tables that are not among the points, each after its name."""
        tables = (table for table in (self.extra, self.text) if table is not None)
        return [(str(name), column) for table in tables for name, column in table.items()]

    @property
    def shifts(self) -> np.ndarray:
        """(N, S) the shift of each point by each source, in the unit of the values."""
        return np.asarray(self.sources * np.where(self.multiplicative, self.value[:, None], 1))

    @property
    def quantity(self) -> np.ndarray:
        """(N,) each point's place in `names.QUANTITIES`; 0 for a cross section or an asymmetry."""
        return np.asarray(self.points.get(names.QUANTITY, np.zeros(len(self))), int)

    def noting(self, *notes: str, warnings: Sequence[str] = ()) -> "Measurements":
        """The same data with these further notes and warnings."""
        notes, warnings = (*self.notes, *notes), (*self.warnings, *warnings)
        return dataclasses.replace(self, notes=notes, warnings=warnings)

    def refuse(self, bad: np.ndarray, message: str) -> None:
        """Raise an `InputError` that names the first of the (N,) bad points, if there is one."""
        if bad.any():
            raise InputError(f"{place(self.points, int(np.argmax(bad)))}: {message}.")

    def rows_of(self, glob: str, what: str) -> np.ndarray:
        """(N,) which points are of the files that a glob names. ``what`` gave it, for errors."""
        return self.points["file"].isin(options.required(glob, self.files, what)).to_numpy()

    def column(self, name: str, what: str = "This") -> np.ndarray:
        """(N,) any column that a cut can name, such as ``file``, ``exp`` or ``Elab``.

        Every point must have it. ``what`` needs the column, and is named in the error if not.
        """
        values, file = _find(self, name), self.points["file"]
        if (missing := pd.isna(values)).any():
            first, line = self.points[["file", "line"]][missing].iloc[0]
            lacks = f"{what} needs {name}, which {first} lacks"
            if not missing[file == first].all():
                raise InputError(f"{lacks} in line {line}. Add it.")
            cure = "Add the column" if values.dtype == object else "Give it with --set"
            for other in file[~missing].head(1):
                cure += f", or put {options.prefix(other, list(file.unique()))!r} first"
            raise InputError(f"{lacks}. {cure}.")
        return values

    def labels(self, name: str) -> np.ndarray:
        """(N,) a `column` as text, by which the points can be grouped."""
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
            keep &= _passing(self, cut)
            if not keep.any():
                raise InputError(f"No point is left after the cut {cut!r}. Loosen the selection.")
        if not cuts:
            return self
        note = f"The selection {' and '.join(cuts)} keeps {keep.sum()} of {len(self)} points."
        return simplified(take(self, np.flatnonzero(keep))).noting(note)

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
        if names.QUANTITY in points:
            points = points.drop(columns=names.QUANTITY).assign(obs=_observable_names(self))
            if self.process == "neutrino":
                points["beam"] = np.where(points.get("charge", -1) > 0, "nubar", "nu")
            elif self.process == "cc":
                points["current"] = "cc"
        table = pd.concat([points, sources], axis=1)
        return table if self.target is None else table.assign(target=self.target)


def take(data: Measurements, rows: np.ndarray) -> Measurements:
    """The data with only the points at these indices."""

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
    """Multiply each value, and all its absolute errors, by its (N,) positive factor."""
    return dataclasses.replace(
        data,
        value=data.value * factor,
        error=data.error * factor,
        sources=data.sources * np.where(data.multiplicative, 1, factor[:, None]),
        covariance=None if data.covariance is None else data.covariance * np.outer(factor, factor),
    )


def _observable_names(data: Measurements) -> np.ndarray:
    """(N,) what each point is, in the words of a column ``obs``."""
    words = np.full(len(data), "sig_r", object)
    if data.observables is not None:
        words = np.where(np.isin(data.observables, (REDUCED, CONVERTED)), words, data.observables)
    for kind, name in enumerate(names.ASYMMETRY_NAMES):
        words[np.asarray(data.points.get("asymmetry_kind", np.nan) == kind)] = name
    return np.where(data.quantity > 0, np.array(names.QUANTITIES, object)[data.quantity], words)


def simplified(data: Measurements) -> Measurements:
    """The data `with_one_target`, and without a column ``quantity`` if no point is one."""
    if names.QUANTITY in data.points and not data.quantity.any():
        data = dataclasses.replace(data, points=data.points.drop(columns=names.QUANTITY))
    return with_one_target(data)


def with_one_target(data: Measurements) -> Measurements:
    """Move the target from its column to ``data.target``, if all points share it."""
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


def columns_of(data: Measurements) -> Arrays:
    """The numeric columns of the points, as (N,) arrays by name."""
    numeric = data.points.select_dtypes("number").drop(columns="line")
    return {str(key): numeric[key].to_numpy(float) for key in numeric}


def complete_columns(data: Measurements) -> Arrays:
    """The `columns_of` the points and their ``target``, without a Q² that some points lack."""
    columns = columns_of(data)
    if "Q2" in columns and np.isnan(columns["Q2"]).any():
        del columns["Q2"]
    if "target" in data.points:
        columns["target"] = data.points["target"].to_numpy(str)
    elif data.target is not None:
        columns["target"] = np.full(len(data), data.target)
    return columns


def require(data: Measurements, key: str, what: str) -> np.ndarray:
    """(N,) a numeric column that every point must have, because ``what`` needs it."""
    values = data.points[key].to_numpy(float) if key in data.points else np.full(len(data), np.nan)
    cure = _CURES.get(key, f"Add the column, or give --set {key}=VALUE")
    data.refuse(np.isnan(values), f"{what} needs {key}. {cure}")
    return values


def equal_groups(columns: list[np.ndarray], tolerance: float = EQUAL) -> np.ndarray:
    """Number the distinct rows of some (N,) columns from 0, in sorted order.

    Numbers within the relative ``tolerance`` of their neighbours count as equal.
    """
    group = np.zeros(len(columns[0]), int)
    for column in columns:
        distinct, label = np.unique(column, return_inverse=True)
        if distinct.dtype.kind == "f":
            apart = np.diff(distinct) > tolerance * np.abs(distinct[1:])
            label = np.append(0, np.cumsum(apart))[label]
        group = np.unique(group * len(distinct) + label, return_inverse=True)[1]
    return group


def _find(data: Measurements, name: str) -> np.ndarray:
    """(N,) a column by any spelling of its name, with NaN where a point lacks it."""
    key = names.understand(name).role or name
    known = {str(label): column for label, column in data.points.items()}
    if key == "target" and "target" not in known:
        if data.target is None:
            raise InputError("The input names no target. Give one, as in --set target=p.")
        return np.full(len(data.points), data.target, object)
    if key in ("W2", "W") and "Q2" in known:
        derived = hadronic_mass2(known["x"].to_numpy(), known["Q2"].to_numpy())
        printed = np.asarray(known.get("W2", derived))
        w2 = np.where(np.isnan(printed), derived, printed)
        return w2 if key == "W2" else np.sqrt(np.maximum(w2, 0))
    further = data.further
    own = [column for label, column in further if label.lower() == name.lower()]
    own = own or [column for label, column in further if names.understand(label).role == key]
    if key == "obs" and names.QUANTITY in known:
        spelled = pd.Series(_observable_names(data))
        return _merged([spelled.where(data.quantity > 0), *(o.mask(o == "") for o in own), spelled])
    among_points = [column for label, column in known.items() if label.lower() == key.lower()]
    # The experiment among the points is that of --normalization, not the file's own column.
    found = (own or among_points) if key.lower() == "experiment" else (among_points or own)
    if not found:
        choose(name, dict.fromkeys([*known, "W2", "W", *dict(further)]), "column")
        raise InputError(f"{name} needs Q2, which the input lacks. Give it with --set.")
    return _merged(found)


def _merged(columns: list[pd.Series]) -> np.ndarray:
    """Merge the columns that files give for one name. If any holds text, all become text."""
    if len(columns) == 1 and columns[0].dtype.kind == "f":
        return columns[0].to_numpy()
    columns = [column for column in columns if column.notna().any()] or columns
    is_text = any(column.dtype.kind not in "fiu" for column in columns)
    merged = np.full(len(columns[0]), np.nan, object if is_text else float)
    for column in reversed(columns):
        given = column.notna().to_numpy()
        values = column.to_numpy()[given]
        merged[given] = as_text(values) if is_text else values
    return merged


def as_text(values: np.ndarray) -> np.ndarray:
    """(N,) values as text without padding, each word in the letter case of its first use."""
    which, distinct = pd.factorize(values)
    words = [each.strip() if isinstance(each, str) else f"{each:.12g}" for each in distinct]
    first = {word.lower(): word for word in reversed(words)}
    return np.array([first[word.lower()] for word in words], object)[which]


def _passing(data: Measurements, cut: str) -> np.ndarray:
    """(N,) which points pass one cut. Those of the files that its glob does not name all do."""
    glob, colon, _ = _SIGN.split(cut)[0].rpartition(":")
    if not colon:
        return _passes(data, cut, cut)
    keep = ~(rows := data.rows_of(glob, f"The cut {cut!r}"))
    if rows.any():
        keep[rows] = _passes(take(data, np.flatnonzero(rows)), cut[len(glob) + 1 :], cut)
    return keep


def _passes(data: Measurements, condition: str, cut: str) -> np.ndarray:
    """(N,) which points meet a ``condition``, which is the ``cut`` without its ``FILES:``."""
    parts = [part.strip() for part in _SIGN.split(condition)]
    terms, signs = parts[::2], parts[1::2]
    variables = [term for term in terms if not numbers.looks_numeric(term)]
    unreadable = InputError(
        f"Cannot read the cut {cut!r}. Write it like 'Q2>=10', '2<=Q2<=800' or 'exp!=e140'."
    )
    if len(terms) not in (2, 3) or not variables or not variables[0]:
        raise unreadable
    name = variables[0]
    values = data.column(name, f"The cut {cut!r}")
    if values.dtype == object:
        if len(terms) != 2 or terms[0] != name or signs[0] not in ("==", "=", "!="):
            word = next((each for each in values if not numbers.looks_numeric(each)), values[0])
            raise InputError(
                f"The cut {cut!r}: {name} holds text, such as {word!r}, which has no order. Write "
                f"'{name}==VALUE' or '{name}!=VALUE'."
            )
        return _is_among(values, name, terms[1], cut) ^ (signs[0] == "!=")
    if "," in condition:
        raise InputError(f"The cut {cut!r} has a comma. Write numbers like 1000 or 0.5.")
    if len(variables) > 1:
        raise unreadable
    sides = [values if term == name else numbers.number(term, f"Cut {cut!r}") for term in terms]
    tests = [_COMPARE[sign](a, b) for sign, a, b in zip(signs, sides, sides[1:], strict=False)]
    return np.logical_and.reduce(tests)


def _is_among(values: np.ndarray, name: str, given: str, cut: str) -> np.ndarray:
    """Which texts are the given one, or fit one of some globs that commas separate."""
    distinct = tuple(dict.fromkeys(values))
    given = given.strip("'\"")
    is_one = given.lower() in map(str.lower, distinct)
    chosen: list[str] = []
    for word in [given] if is_one else [each.strip("'\" ") for each in given.split(",")]:
        if not (found := _fitting(word, name.lower(), distinct)):
            raise InputError(
                f"The cut {cut!r}: no row has the {name} {word!r}.{did_you_mean(word, distinct)} "
                f"The rows have {some(list(map(repr, distinct)), 12)}."
            )
        chosen += found
    return pd.Series(values, dtype=object).isin(chosen).to_numpy()


def _fitting(word: str, name: str, distinct: tuple[str, ...]) -> list[str]:
    """Those of the ``distinct`` texts of the column ``name`` that a word of a cut means."""
    if name == "file":
        return list(options.matching(word, distinct))
    if name == "target":
        # Tables of asymmetries write h for helium-3, and others for hydrogen.
        word = "he3" if word == "h" and "he3" in distinct else names.target(word)
        return [each for each in distinct if names.target(each) == word]
    return [each for each in distinct if names.matches(each, word)]
