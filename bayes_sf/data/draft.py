"""The draft: what a reader found in one input, before it is checked.

Every reader fills in a `Draft` with the numbers as they are printed, and says what they mean. The
options and the checks of `validation` then act on drafts alone, and so serve all formats alike. A
`Refusal` lists what is wrong with an input.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from bayes_sf.data import names
from bayes_sf.messages import InputError


def is_source_named(name: str, pattern: str) -> bool:
    """Whether a pattern fits a source's name, with or without the owner that follows in brackets.

    So ``norm`` fits ``norm (run1.csv)``.
    """
    return names.matches(name, pattern) or names.matches(name.partition(" (")[0], pattern)


@dataclass
class ErrorColumn:
    """One printed error of N rows: an uncorrelated error, or the shifts by a correlated source."""

    label: str
    """The name as the file prints it."""
    treatment: str
    """Uncorrelated, additive, multiplicative or ignore."""
    size: np.ndarray
    """(N,) as printed: in percent where ``percent`` is true, and else in the values' unit."""
    percent: np.ndarray | bool = False
    source: str = ""
    """The name under which it is matched across files, if correlated."""
    signed: bool = False
    """Whether it is a shift, which may be negative even where it is treated as uncorrelated."""
    basis: str = "file"
    """What settled the treatment: file, default (the file is silent), proportional or option."""
    propagated: bool = False
    """Whether the source enters the errors of the results without being fitted."""
    joined: bool = False
    """Whether the file says that its experiments share the source."""
    has_stated_unit: bool = False
    """Whether an option says that it is absolute, or in percent."""
    is_total: bool = False
    """Whether the file gives it as the sum of the other errors."""
    is_rest: bool = False
    """Whether it is what such a total holds beyond them."""

    @property
    def name(self) -> str:
        """The name that results show."""
        return self.source or self.label

    @property
    def is_source(self) -> bool:
        """Whether the error is correlated between the points."""
        return self.treatment in ("additive", "multiplicative")

    @property
    def role(self) -> str:
        """The use of the error in plain words, as ``inspect`` lists it."""
        kind = "source" if self.is_source else "error"
        unit = " in %" if np.any(self.percent) and self.basis != "proportional" else ""
        words = f"{self.treatment} {kind}{unit}" + ", propagated" * self.propagated
        return "left out" if self.treatment == "ignore" else words

    def is_named(self, pattern: str) -> bool:
        """Whether an option's pattern fits the printed label or the name."""
        return names.matches(self.label, pattern) or is_source_named(self.name, pattern)

    def absolute(self, value: np.ndarray) -> np.ndarray:
        """(N,) the size in the unit of the printed values."""
        return np.where(self.percent, self.size / 100 * value, self.size)


def in_quadrature(errors: Iterable[ErrorColumn], value: np.ndarray) -> np.ndarray:
    """(N,) the square root of the summed squares of some errors, in the unit of the values."""
    return np.sqrt(sum((error.absolute(value) ** 2 for error in errors), np.zeros(len(value))))


@dataclass
class Draft:
    """The N rows of one input, with its values and errors still as they are printed."""

    name: str
    format: str
    lines: np.ndarray
    value: np.ndarray
    kinematics: dict[str, np.ndarray] = field(default_factory=dict)
    """(N,) columns, named as in `names.KINEMATICS` and `names.AUXILIARY`; NaN where missing."""
    errors: list[ErrorColumn] = field(default_factory=list)
    factor: np.ndarray | float = 1.0
    """From the printed values and absolute errors to ``unit``. `validate` makes it an array, and
    multiplies it by ``--scale`` and the ``factors``."""
    factors: dict[str, np.ndarray] = field(default_factory=dict)
    """Correction factors by name, yet to be applied."""
    unit: str | None = None
    observables: np.ndarray | None = None
    """What each value is, where any is a raw cross section."""
    process: str | None = None
    target: str | np.ndarray | None = None
    """The target of all rows, or of each."""
    flavour: str | np.ndarray = ""
    """``c`` or ``b`` for all rows or for each; empty where they are inclusive."""
    asymmetry: bool = False
    polarization: np.ndarray | float = 0.0
    """The lepton's charge times its polarization, where the values still depend on that."""
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    """The numeric columns that have no role."""
    text: dict[str, np.ndarray] = field(default_factory=dict)
    """The columns of text."""
    tables: np.ndarray | None = None
    """The table of each row, in a record of several."""
    optional: tuple[str, ...] = ()
    """Kinematics in which NaN means unknown, which is no reason to skip the row."""
    columns: list[tuple[str, str]] = field(default_factory=list)
    """The role of each column other than the errors."""
    title: str = ""
    bins: dict[str, np.ndarray] = field(default_factory=dict)
    """The Bin columns of an xFitter file. A .corr file finds its rows by them and the title."""
    used_options: set[str] = field(default_factory=set)
    """Those of header, observable and unit that applied to this input."""
    keep: np.ndarray = field(init=False)
    """(N,) which rows are points, as `validate` finds."""
    sha256: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def roles(self) -> tuple[tuple[str, str], ...]:
        """Each column with its use in plain words."""
        errors = dict.fromkeys((error.label, error.role) for error in self.errors)
        return (*self.columns, *errors)

    def place(self, row: int) -> str:
        """Where a row stands in the input, for a message."""
        if self.tables is None:
            return f"{self.name}, line {self.lines[row]}"
        return f"{self.name}, {self.tables[row]}, row {self.lines[row]}"

    def kinematic(self, role: str) -> np.ndarray:
        """(N,) a kinematic variable, which is NaN if the input lacks it."""
        return self.kinematics.get(role, np.full(len(self.value), np.nan))

    @property
    def quantity(self) -> np.ndarray:
        """(N,) each row's place in `names.QUANTITIES`; 0 for a cross section or an asymmetry."""
        return np.asarray(np.nan_to_num(self.kinematic(names.QUANTITY)))

    def leave_out(self, is_ignored: Callable[[str], bool]) -> None:
        """Leave out the errors whose labels --column ignores."""
        for error in self.errors:
            if is_ignored(error.label):
                error.treatment, error.basis = "ignore", "option"

    def refuse(self, bad: np.ndarray, message: str) -> None:
        """Raise an `InputError` that names the first of the (N,) bad rows, if there is one."""
        if bad.any():
            raise InputError(f"{self.place(int(np.argmax(bad)))}: {message}.")


class Refusal(InputError):
    """Everything that is wrong with an input, and what was understood of it all the same."""

    def __init__(
        self, problems: list[str], format: str = "", roles: tuple[tuple[str, str], ...] = ()
    ) -> None:
        self.problems, self.format, self.roles = problems, format, roles
        shown = [f"\n- {problem}" for problem in problems[:12]]
        rest = f"\n- and {len(problems) - 12} more." if len(problems) > 12 else ""
        several = f"{len(problems)} things are wrong:{''.join(shown)}{rest}"
        super().__init__(problems[0] if len(problems) == 1 else several)

    @staticmethod
    def of(error: InputError) -> "Refusal":
        """Any error of the input as a refusal."""
        return error if isinstance(error, Refusal) else Refusal([str(error)])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Refusal, (self.problems, self.format, self.roles)


def some(items: list[str], most: int = 6) -> str:
    """Join the first few items of a list with commas, and say how many are left."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
