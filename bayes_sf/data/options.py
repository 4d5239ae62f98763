"""The options that say how to read inputs, in `ReadOptions`.

``FILES:`` before an option or a cut narrows it to the inputs that the glob FILES names. `matching`
finds those inputs, and `ReadOptions.for_file` resolves every such prefix, so that a reader sees
only the options for its own file.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

from bayes_sf.data import names, numbers
from bayes_sf.data.draft import some
from bayes_sf.data.names import matches, squeeze
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.options import (
    PAIRS,
    PATH,
    Option,
    Options,
    beside_card,
    listed,
    number,
    pairs,
    parsed,
    repeated,
    text,
)
from bayes_sf.physics.kinematics import UNITS

TREATMENTS = ("uncorrelated", "additive", "multiplicative", "propagated", "ignore")
_SUFFIXES = {"uncorrelated": "_u", "correlated": "_c", "factor": "_f"}
_CHECKS = ("size", "repeats", "kinematics")
_WORDED = ("target", "obs", "per")
_MATRIX = f"{PATH} | DataFrame | ArrayLike"


def _tail(file: str, parts: int) -> str:
    """The last few parts of a path or a public name."""
    return "/".join(re.split(r"(?i)^public:|[/\\]+", file.rstrip("/\\"))[-parts:])


@lru_cache(maxsize=256)
def matching(glob: str, files: tuple[str, ...]) -> frozenset[str]:
    """The files that the glob names.

    It is tried on whole paths and file names; if none fits, on names without their extension or
    ``nnpdf:``; and then with one folder more each time. So ``run2*`` means ``run2.csv`` even where
    all files lie in ``run2024/``, and ``bcdms*`` finds ``data/bcdms/proton.csv``.
    """
    glob = glob.strip()
    deepest = max((len(re.findall(r"[/\\]", file)) for file in files), default=0)
    spellings = [
        {file: [file, _tail(file, 1)] for file in files},
        {file: [re.sub(r"(?i)^nnpdf:|\.\w+$", "", _tail(file, 1))] for file in files},
        *({file: [_tail(file, parts)] for file in files} for parts in range(2, deepest + 2)),
    ]
    for spelled in spellings:
        if found := [f for f in files if any(matches(name, glob) for name in spelled[f])]:
            return frozenset(found)
    return frozenset()


def required(glob: str, files: tuple[str, ...], what: str) -> frozenset[str]:
    """The files that `matching` finds. If there are none, ``what`` is refused."""
    if not (named := matching(glob, files)):
        hint = did_you_mean(glob, [_tail(file, 1) for file in files])
        raise InputError(f"{what}: no input is {glob!r}.{hint} The inputs are {some(list(files))}.")
    return named


def splits(text: str) -> Iterator[tuple[str, str]]:
    """Each way to read a text as ``FILES:REST``, since both parts may hold colons."""
    for colon in re.finditer(":", text):
        yield text[: colon.start()].strip(), text[colon.end() :].strip()


def patterns_for(pattern: str, file: str, files: tuple[str, ...]) -> list[str]:
    """The patterns that ``[FILES:]NAME`` sets for one file.

    The whole text is always one of them, since a label may have a colon too, as xFitter's do.
    """
    return [pattern, *(rest for glob, rest in splits(pattern) if file in matching(glob, files))]


def prefix(file: str, files: Sequence[str]) -> str:
    """The shortest ``FILES:`` for one input, for a message; nothing if it is the only one."""
    if len(files) == 1:
        return ""
    short = _tail(file, 1)
    return f"{short if matching(short, tuple(files)) == {file} else file}:"


class NameRule(NamedTuple):
    """``PATTERN=MEANING``, for the columns or errors whose names fit the pattern."""

    pattern: str
    meaning: str


class Constant(NamedTuple):
    """``[FILES:]ROLE=VALUE``. It is text for ``target``, ``obs`` and ``per``, else a number."""

    files: str
    role: str
    value: float | str


class Normalization(NamedTuple):
    """``[FILES:]COLUMN=SIZE``: a multiplicative source for each value of the column."""

    files: str
    column: str
    size: float | str
    """A fraction, or the column that has each point's in percent."""

    @property
    def key(self) -> str:
        """``[FILES:]COLUMN`` as it was given."""
        return f"{self.files}:{self.column}".removeprefix(":")

    @property
    def is_per_file(self) -> bool:
        """Whether each file gets one source."""
        return self.column.lower() == "file"

    def __str__(self) -> str:
        size = self.size
        return f"{self.key}=%{size}" if isinstance(size, str) else f"{self.key}={100 * size:g}%"


def _columns(entries: tuple[str, ...]) -> tuple[NameRule, ...]:
    """Parse the entries of --column."""
    rules = []
    for pattern, role in pairs(entries, "column"):
        # A bare suffix keeps each column's own name.
        if (word := role.lstrip("%")) in _SUFFIXES:
            role = role.replace(word, _SUFFIXES[word])
        if names.understand(role).role is None:
            raise InputError(
                f"--column {pattern}={role}: unknown role {role!r}."
                f"{did_you_mean(role, names.ROLES)} Write NAME=ROLE, with a role such as x, Q2, y, "
                "value, stat_u, %norm_c, radiative_f or ignore."
            )
        rules.append(NameRule(pattern, role))
    return tuple(rules)


def _treatments(entries: tuple[str, ...]) -> tuple[NameRule, ...]:
    given = pairs(entries, "treat")
    return tuple(
        NameRule(pattern, choose(word, TREATMENTS, "treatment")) for pattern, word in given
    )


def _constants(entries: tuple[str, ...]) -> tuple[Constant, ...]:
    """Parse the entries of --set. ``obs=A1`` becomes a number in the column ``asymmetry_kind``."""
    constants = []
    for key, given in pairs(entries, "set"):
        files, _, role = key.rpartition(":")
        role = choose(role, [*names.KINEMATICS, *names.AUXILIARY, *_WORDED], "name to set")
        if role == "obs" and not names.quantity(given):
            if (kind := names.squeeze(given)) not in names.ASYMMETRIES:
                known = (*names.ASYMMETRY_NAMES, *names.QUANTITIES[1:])
                kind = choose(given, known, "asymmetry or structure function").lower()
            role, given = "asymmetry_kind", str(names.ASYMMETRIES[kind])
        given = choose(given, ("nucleus", "nucleon"), "word for per") if role == "per" else given
        value = given if role in _WORDED else numbers.number(given, f"--set {key}")
        constants.append(Constant(files, role, value))
    return tuple(constants)


def _normalizations(entries: tuple[str, ...]) -> tuple[Normalization, ...]:
    """Parse the entries of --normalization."""
    rules = []
    for key, given in pairs(entries, "normalization"):
        files, _, column = key.rpartition(":")
        if given.startswith("%") and given[1:].strip() and not numbers.looks_numeric(given[1:]):
            rules.append(Normalization(files.strip(), column.strip(), given[1:].strip()))
            continue
        size = numbers.number(given.removesuffix("%"), f"--normalization {key}")
        fraction = size / 100 if given.endswith("%") else size
        # A bare 0.5 could be meant as a percentage.
        if not 0 < fraction < (1 if given.endswith("%") else 0.2):
            raise InputError(
                f"--normalization {key}={given}: give a percentage between 0 and 100, with its "
                f"sign, as in '{key}=2%'."
            )
        rules.append(Normalization(files.strip(), column.strip(), fraction))
    return tuple(rules)


def _function_beside_card(entry: str, folder: Path) -> str:
    """Resolve the file in a card's ``NAME=FILE.py``."""
    name, equals, path = entry.rpartition("=")
    return name + equals + beside_card(path.strip(), folder)


def _header(entries: tuple[str, ...]) -> tuple[str, ...]:
    """Parse --header, whose names are separated by commas or by spaces."""
    words = listed(entries)
    return tuple(words[0].split()) if len(words) == 1 else words


def _word_for_files(known: Iterable[str], what: str, help: str) -> Option[str | None]:
    """An option of the form ``[FILES:]WORD``, with one of the known words."""

    def parse(given: str | None) -> str | None:
        if given is None:
            return None
        files, colon, word = given.rpartition(":")
        return files + colon + choose(word, known, what)

    return Option("text", help, "str", None, parse)


def _glob_of(entry: str) -> tuple[str, str]:
    """Split an entry into its FILES, which may be empty, and the rest."""
    files = entry.partition(",")[0].rpartition(":")[0]
    return files, entry[len(files) + 1 :] if files else entry


class ReadOptions(Options):
    """Reading"""

    column = repeated(
        _columns,
        "What a column is, as '[FILES:]NAME=ROLE': 'xs=value', 'dxs=%stat_u', 'nmc*:tot*=ignore'. "
        "Repeatable.",
        PAIRS,
    )
    treat = repeated(
        _treatments,
        "An error's treatment, as '[FILES:]NAME=uncorrelated|additive|multiplicative|propagated|"
        "ignore'. A propagated source enters the errors, and is not fitted. Repeatable.",
        PAIRS,
    )
    percent = repeated(tuple, "Errors that are in percent, such as 'stat' or 'sys*'. Repeatable.")
    per_file = repeated(
        listed, "Sources that are another one in each file, such as 'syst' or 'rad*'. Repeatable."
    )
    join = repeated(
        listed,
        "Sources that experiments share, such as 'rad*'. Otherwise each that a column exp names "
        "has its own. Repeatable.",
    )
    normalization = repeated(
        _normalizations,
        "A multiplicative source for each value of a column, as '[FILES:]COLUMN=SIZE': 'exp=2%', "
        "'file=2%' for each file, or 'exp=%dN' for the percentages in the column dN. Repeatable.",
        PAIRS,
    )
    source = Option[tuple[NameRule, ...]](
        "texts",
        "A multiplicative source whose percentages a function of x, Q2, y or epsilon gives, as "
        "'[FILES:]NAME=FILE.py[:FUNCTION]'. The function is NAME by default. Repeatable.",
        PAIRS,
        (),
        lambda entries: tuple(NameRule(*pair) for pair in pairs(entries, "source")),
        _function_beside_card,
    )
    set = repeated(
        _constants,
        "A constant that the file lacks: 'Elab=11', 'target=p', 'obs=F2', 'run2*:charge=-1', or "
        "'per=nucleus' for values that are not per nucleon. Repeatable.",
        PAIRS,
    )
    header = repeated(_header, "The column names of a table that has none: 'Enu,x,y,value,stat_u'.")
    tables = repeated(
        listed,
        "The HEPData tables to read, by name or number: '25-60,72'.",
        "str | int | Sequence[str | int]",
    )
    observable = _word_for_files(
        ("reduced", *UNITS),
        "observable",
        "What the value is, if unstated: reduced, dOmega-dE, dx-dQ2, dx-dy or dOmega.",
    )
    unit = text("The unit of the value, such as nb/sr/GeV, pb/GeV2 or '1e-38 cm2/GeV'.", None)
    reduction = _word_for_files(
        ("massive", "massless"),
        "reduction",
        "What an nc value was divided by: massive (Ỹ, with the target's mass) or massless (Y₊).",
    )
    scale = number(
        "Multiply values and absolute errors by this, in place of the file's unit.", None
    )
    covariance = parsed(
        lambda given: given,
        "A file with a covariance matrix, added to the other errors.",
        _MATRIX,
        None,
        beside_card,
    )
    correlation = parsed(
        lambda given: given,
        "A file with the correlation matrix of the errors that would be uncorrelated.",
        _MATRIX,
        None,
        beside_card,
    )
    accept = repeated(
        lambda entries: frozenset(choose(w, _CHECKS, "check to --accept") for w in listed(entries)),
        "Take the input as it is, although a check doubts its size, repeats or kinematics. "
        "Repeatable.",
    )
    decimal = text("The decimal mark, '.' or ',', where a file is ambiguous.", None)
    delimiter = text("The column separator: ',', ';', '|', 'tab' or 'space'.", None)
    encoding = text("The text encoding, such as cp1251.", None)
    sheet = text("The sheet of a workbook.", None)

    is_planned = False
    """Whether the points are only planned, so that a plain table needs no values."""
    expected: Mapping[tuple[str, int], float] = {}
    """What then stands in for the value, by file and line. Any other row gets 1."""

    @property
    def stated_process(self) -> str | None:
        """The name that --process gives, in commands that have it."""
        return None

    def rule_for(self, label: str, labels: Sequence[str] = ()) -> NameRule | None:
        """The last --column that names this column, or else the last whose glob fits it.

        ``labels`` are the names of all columns. A star in one of them is decoration, not a glob.
        """
        printed, rules = names.understand(label), self.column[::-1]
        # A rule that makes A1 the value does not make A1(stat) one too.
        is_error = names.error_kind(printed.unit) is not None
        of_name = [r for r in rules if not (is_error and r.meaning.lower() in names.VALUES)]
        for spelling, fitting in ((label, rules), (printed.name, of_name)):
            for rule in fitting:
                if squeeze(rule.pattern) == squeeze(spelling) and rule.pattern.strip("*"):
                    return rule
        return next(
            (r for r in rules if r.pattern not in labels and matches(label, r.pattern)), None
        )

    def header_of(self, label: str, labels: Sequence[str] = ()) -> names.Header:
        """What a column is: as its name says, unless --column gives it another role or unit."""
        printed = names.understand(label)
        if not self.column or (rule := self.rule_for(label, labels)) is None:
            return printed
        mapped = names.understand(rule.meaning)
        several = squeeze(rule.pattern) not in (squeeze(label), squeeze(printed.name))
        own_name = mapped.role in names.NAMED and (several or not mapped.name)
        percent = mapped.percent or (printed.percent and mapped.unit != "abs")
        name = printed.name if own_name else mapped.name
        return names.Header(mapped.role, name, mapped.unit or printed.unit, percent)

    @property
    def constants(self) -> dict[str, float | str]:
        """The last value that --set gives to each name."""
        return {constant.role: constant.value for constant in self.set}

    def patterns(self) -> list[tuple[str, str]]:
        """Each ``[FILES:]NAME`` that is given for a column or an error, after its option."""
        return [
            *(("column", rule.pattern) for rule in self.column),
            *(("treat", rule.pattern) for rule in self.treat),
            *(("percent", pattern) for pattern in self.percent),
            *(("per-file", pattern) for pattern in self.per_file),
        ]

    def file_globs(self) -> list[tuple[str, str]]:
        """Each ``FILES`` of the other options, after its option."""
        found = [(name, _glob_of(entry)[0]) for name, entry in self._worded()]
        found += [("set", constant.files) for constant in self.set]
        return [(name, files) for name, files in found if files]

    def _worded(self) -> list[tuple[str, str]]:
        """The name and the entry of --observable, --unit, --reduction and each --header."""
        given = {name: getattr(self, name) for name in ("observable", "unit", "reduction")}
        header = self.changed().get("header", ())
        assert isinstance(header, tuple)
        return [*((k, v) for k, v in given.items() if v), *(("header", each) for each in header)]

    def for_file(self, file: str, files: tuple[str, ...]) -> Self:
        """The options as one of these inputs sees them, with every ``FILES:`` resolved."""

        def applies(glob: str) -> bool:
            return not glob or file in matching(glob, files)

        def patterns(pattern: str) -> list[str]:
            return patterns_for(pattern, file, files)

        def rules(given: tuple[NameRule, ...]) -> list[str]:
            return [f"{each}={rule.meaning}" for rule in given for each in patterns(rule.pattern)]

        worded = [(name, *_glob_of(entry)) for name, entry in self._worded()]
        own = [(name, bool(glob), rest) for name, glob, rest in worded if applies(glob)]
        header = {named: rest for name, named, rest in own if name == "header"}
        words: dict[str, object] = dict.fromkeys(("observable", "unit", "reduction"))
        return self.replace(
            column=rules(self.column),
            treat=rules(self.treat),
            percent=[each for pattern in self.percent for each in patterns(pattern)],
            per_file=[each for pattern in self.per_file for each in patterns(pattern)],
            set=[f"{c.role}={c.value}" for c in self.set if applies(c.files)],
            header=header.get(True) or [rest for name, _, rest in own if name == "header"],
            **words | {name: rest for name, _, rest in own if name != "header"},
        )
