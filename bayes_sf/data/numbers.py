"""Numbers and units as people print them.

`parse` and `column` read numbers with either decimal mark, Fortran exponents and percent signs.
`steps` tells how finely numbers were rounded, which the checks need in order to tell rounding from
disagreement. `kinematic_factor` and `value_factor` convert printed units to powers of GeV, and the
last functions find a line of units under a table's names.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bayes_sf.data.names import squeeze
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import GEV2_IN_CM2, NEUTRINO_UNIT, PER_ANGLE, RAW_UNITS, UNITS

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_SPELLING = str.maketrans({"−": "-", "–": "-", "—": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_ANY_MARK = re.compile(r"[-+−]?[.,]?[0-9][0-9.,]*(?:[eEdD][-+−]?[0-9]+)?\s?%?")
_MOST_DIGITS = 12
_UNUSUAL = re.compile(r"[^0-9eE+\-. \n]")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '][0-9]{3})+(?:,[0-9]*)?"),
}

_NONE = re.compile(r"|1(?:[.,]0*)?|-|none|nan|dimensionless")
_ENERGY = {"mev": 1e-3, "gev": 1.0, "tev": 1e3}
_DEGREES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": math.degrees(1)}
_DEGREES["mrad"] = _DEGREES["rad"] / 1000
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "mu": 1e-6, "μ": 1e-6, "u": 1e-6, "micro": 1e-6}
_PREFIXES |= {"n": 1e-9, "nano": 1e-9, "p": 1e-12, "pico": 1e-12, "f": 1e-15, "femto": 1e-15}
_BARN_IN_CM2 = 1e-24
_CROSS_SECTION = re.compile(
    r"(?:(?:10|1e)(?P<power>-[0-9]{1,2})x?)?"
    rf"(?:cm2|(?P<prefix>{'|'.join(_PREFIXES)})b(?:arns?)?)(?P<per>.*)"
)
_UNIT = re.compile(r"(?i).*[mgt]ev.*|%|deg(?:rees?)?|m?rad|(?:[fpnuμµm]b|cm\W*[2²])(?:\W.*)?")
_NO_UNIT = ("", "-", "--", "1", "none")
WORD = re.compile(r"\[[^]]*\]|\S+")


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, perhaps in percent."""
    return _ANY_MARK.fullmatch(cell.strip()) is not None


def parse(cell: str, decimal: str = ".") -> tuple[float, bool]:
    """A cell's number (NaN if it is missing) and whether it ends in %. Raises ValueError."""
    text = cell.translate(_SPELLING).strip()
    if text.lower() in _MISSING:
        return math.nan, False
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", text)
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    if not _NUMBER.fullmatch(text) or math.isinf(number := float(text.lower().replace("d", "e"))):
        raise ValueError(cell)
    return number, percent


def parse_or_nan(cell: str, decimal: str = ".") -> tuple[float, bool]:
    """Like `parse`, but a cell that holds no number gives NaN."""
    try:
        return parse(cell, decimal)
    except ValueError:
        return math.nan, False


def number(cell: object, place: str) -> float:
    """Read one plain number, such as that of an option. ``place`` is named if it is none."""
    value, percent = parse_or_nan(str(cell))
    if percent or math.isnan(value):
        raise InputError(f"{place}: {str(cell)[:40]!r} is not a finite number. Correct it.")
    return value


def column(
    cells: Sequence[str], place: Callable[[int], str], decimal: str = "."
) -> tuple[np.ndarray, np.ndarray]:
    """Read N cells. Returns their (N,) numbers, with NaN for a missing one, and which end in %.

    ``place`` names a cell by its index, for the error if it is not a number.
    """
    if decimal == "." and not _UNUSUAL.search("\n".join(cells)):
        with contextlib.suppress(ValueError):
            if np.isfinite(values := np.array(cells, dtype=float)).all():
                return values, np.zeros(len(cells), bool)
    values, percent = np.empty(len(cells)), np.empty(len(cells), bool)
    for i, cell in enumerate(cells):
        try:
            values[i], percent[i] = parse(cell, decimal)
        except ValueError:
            raise InputError(
                f"{place(i)}: {cell[:40]!r} is not a finite number with the decimal mark "
                f"{decimal!r}. Correct it, or leave the cell empty to skip the row."
            ) from None
    return values, percent


def decimal_mark(columns: Iterable[Sequence[str]], name: str, given: str | None) -> str:
    """Find the decimal mark of some columns. Where ``1,500`` could mean two things, they are
    refused.
    """
    if given is not None:
        if given not in (".", ","):
            raise InputError(f"--decimal is {given!r}. Give '.' or ','.")
        return given
    commas: list[str] = []
    dotted = None
    for cells in columns:
        if "," in "".join(cells):
            commas += [cell.strip() for cell in cells if "," in cell and looks_numeric(cell)]
        dotted = dotted or next((c for c in cells if "." in c and looks_numeric(c)), None)
    if not commas:
        return "."
    if dotted is None and not all(_GROUPED["."].fullmatch(cell) for cell in commas):
        return ","
    beside = f" beside {dotted.strip()!r}" if dotted else ""
    raise InputError(
        f"{name}: {commas[0]!r}{beside} could hold a decimal comma or a thousands separator. "
        "Use decimal points alone or, for a data file, settle it with --decimal , or --decimal ."
    )


def steps(values: np.ndarray) -> np.ndarray:
    """The unit of the last printed digit in each of some numbers that were printed alike.

    For 1.25 and 1.3 it is 0.01. The numbers may have a fixed count of decimals or of significant
    digits, and trailing zeros are lost, so each gets the coarser of the two steps that the longest
    numbers show.
    """
    size = np.abs(values)
    shown = np.isfinite(size) & (size > 1e-290)
    if not shown.any():
        return np.zeros(size.shape)
    leading = 10.0 ** np.floor(np.log10(np.where(shown, size, 1)) + 1e-13)
    mantissa = size[shown] / leading[shown]
    digits = np.full(len(mantissa), _MOST_DIGITS)
    for count in range(_MOST_DIGITS - 1, 0, -1):
        digits[np.abs(mantissa.round(count - 1) - mantissa) < 1e-13] = count
    by_decimals = np.min(leading[shown] * 10.0 ** (1 - digits))
    by_digits = np.where(shown, leading * 10.0 ** (1 - digits.max()), 0)
    return np.asarray(np.maximum(by_decimals, by_digits))


def as_printed(values: np.ndarray) -> np.ndarray:
    """Restore the decimal numbers behind values that have passed through single precision.

    So 0.1 from a float32 column is the 0.1 of any other, and lies on the edge of the cut x ≤ 0.1.
    Other values are returned as they are.
    """
    with np.errstate(over="ignore"):
        narrow = values if values.dtype.itemsize < 8 else values.astype(np.float32)
    if not np.array_equal(narrow, values, equal_nan=True):
        return values
    distinct, inverse = np.unique(narrow, return_inverse=True)
    return np.asarray(distinct.astype(str).astype(float)[inverse].reshape(values.shape))


def _plain(unit: str) -> str:
    return re.sub(r"[()\[\]·⋅×]", "", squeeze(unit))


def kinematic_factor(role: str, unit: str, place: str) -> float:
    """The factor that takes a kinematic variable from its printed unit to GeV, GeV² or degrees."""
    key = _plain(unit)
    if _NONE.fullmatch(key) or role == "exposure":
        return 1.0
    if role in ("Q2", "W2") and (match := re.fullmatch(r"([mgt]ev)(?:2|2?/c[24])", key)):
        return _ENERGY[match[1]] ** 2
    energies = ("Elab", "sqrts", "Eprime", "nu", "W")
    if role in energies and (match := re.fullmatch(r"([mgt]ev)(?:/c2?)?", key)):
        return _ENERGY[match[1]]
    if role == "theta" and key in _DEGREES:
        return _DEGREES[key]
    if role == "unpolarized":
        return value_factor(unit, place)[0]
    raise InputError(
        f"{place}: unknown unit {unit!r} for {role}. Give energies in GeV or MeV, Q² and W² in "
        "GeV² or MeV², angles in deg, rad or mrad, and no unit for the rest."
    )


def value_factor(unit: str, place: str) -> tuple[float, str | None]:
    """The factor that takes a cross section from its printed unit to one of ours, and that unit.

    Ours are powers of GeV, and 10⁻³⁸ cm²/GeV for neutrinos. The unit is None for a pure number.
    """
    key = _plain(unit)
    if _NONE.fullmatch(key):
        return 1.0, None
    if unit == UNITS[PER_ANGLE]:
        return 1.0, unit
    if natural := re.fullmatch(r"(?:gev-|1/gev)([234])(?:/sr|sr-1)?", key):
        return 1.0, RAW_UNITS[{"2": "dx-dy", "3": "dOmega-dE", "4": "dx-dQ2"}[natural[1]]]
    if match := _CROSS_SECTION.fullmatch(key):
        in_cm2 = 1.0 if match["prefix"] is None else _BARN_IN_CM2 * _PREFIXES[match["prefix"]]
        area = 10.0 ** int(match["power"] or 0) * in_cm2
        below = re.sub(r"(?:/|per)?nucleon(?:-1)?", "", match["per"])
        divided = below.startswith("/") or re.search(r"-[12]", below)
        per = re.sub(r"/c(?![a-z])|/|-1|[-.]", "", below)
        per, angles = re.subn(r"ster(?:ad)?|ser|str|sr", "", per)
        if not below:
            return area / GEV2_IN_CM2, RAW_UNITS["dx-dy"]
        if divided and not angles and per == "gev":
            return area * 1e38, NEUTRINO_UNIT
        if divided and not angles and per[:-1] in _ENERGY and per[-1] == "2":
            return area / GEV2_IN_CM2 / _ENERGY[per[:-1]] ** 2, RAW_UNITS["dx-dQ2"]
        if divided and angles == 1 and per in _ENERGY:
            return area / GEV2_IN_CM2 / _ENERGY[per], RAW_UNITS["dOmega-dE"]
        if divided and angles == 1 and not per:
            return area / GEV2_IN_CM2, UNITS[PER_ANGLE]
    raise InputError(
        f"{place}: unknown unit {unit!r}. Known are areas (nb, cm²), alone or per sr, GeV, GeV² or "
        "sr GeV. Give the right one with --unit, or convert it yourself with --scale."
    )


def are_units(cells: list[str]) -> bool:
    """Whether the cells of a row are the units of the columns, and not data."""
    units = [unit for unit in map(_bare, cells) if unit.lower() not in _NO_UNIT]
    if not units:
        return len(cells) > 1 and set(map(_bare, cells)) - {""} == {"-"}
    return not any(map(looks_numeric, units)) and any(
        _UNIT.fullmatch(u[:200]) or "%" in u for u in units
    )


def is_unit_or_none(cell: str) -> bool:
    """Whether a cell is one unit, or a mark such as ``-`` for a column without one."""
    unit = _bare(cell)[:200]
    return unit.lower() in _NO_UNIT or (" " not in unit and bool(_UNIT.fullmatch(unit)))


def _bare(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if re.fullmatch(r"\[[^]]*\]|\(.*\)", cell) else cell


def with_units(names: list[str], cells: list[str]) -> list[str]:
    """The names of the columns, each followed by the unit under it, as in ``Q2 [GeV2]``."""
    units = [*map(_bare, cells), *[""] * len(names)]
    return [
        name if unit.lower() in _NO_UNIT else f"{name.strip()} [{unit}]"
        for name, unit in zip(names, units, strict=False)
    ]


def aligned(above: str, names: list[str], line: str) -> list[str]:
    """Find the word of ``line`` that stands under each name of the line ``above``.

    The list is empty if any word could belong to two names, or to none.
    """
    above, spans, end = above.expandtabs(), [], 0
    for name in names:
        start = above.find(name, end)
        spans.append((start, end := start + len(name)))
    cells = [""] * len(names)
    for word in WORD.finditer(line.expandtabs()):
        under = [i for i, (a, b) in enumerate(spans) if a < word.end() and word.start() < b]
        flush = [i for i in under if spans[i][0] == word.start() or spans[i][1] == word.end()]
        if len(under := flush or under) != 1 or cells[under[0]]:
            return []
        cells[under[0]] = word[0]
    return cells
