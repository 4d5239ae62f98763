"""The columns and errors of an xFitter data file."""

import numpy as np

from bayes_sf.data import limits, names
from bayes_sf.data.draft import Draft, ErrorColumn, Refusal, some
from bayes_sf.data.formats.plain.columns import header_of
from bayes_sf.data.formats.xfitter import namelist, reaction
from bayes_sf.data.formats.xfitter.namelist import Namelist
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError

_START = namelist.opening("Data")


def recognizes(file: InputFile) -> bool:
    return _START.search(file.start) is not None


def read(file: InputFile, options: ReadOptions) -> Draft:
    name, header = file.name, namelist.parse(file.text, file.name, "Data")
    older = "columntype" not in header.entries and "binname" in header.entries
    kinds, labels, unscaled = _older_columns(header) if older else (*_columns(header), 0)
    table = header.table(header.count("NData"), labels, "NData")
    values, lines, notes = table.values, table.lines, list(table.notes)
    if "flag" in kinds:
        on = values[:, kinds.index("flag")] != 0
        if not on.all():
            notes.append(f"{name}: Flag is 0 on lines {some(list(map(str, lines[~on])))}; skipped.")
        values, lines = values[on], lines[on]
    draft = Draft(name, "xFitter", lines, values[:, kinds.index("sigma")], notes=notes)
    draft.title, draft.warnings = header.text("Name"), list(table.warnings)
    roles = [header_of(label, options.column, labels).role for label in labels]
    for kind, label, role, column in zip(kinds, labels, roles, values.T, strict=True):
        if kind == "bin":
            draft.bins[label.lower()] = column
        if kind == "bin" and role in names.KINEMATICS and role not in draft.kinematics:
            draft.kinematics[str(role)] = column
            draft.columns.append((label, str(role)))
        elif kind != "error":
            draft.columns.append((label, {"sigma": "value", "flag": "flag"}.get(kind, "left out")))
    errors = [(labels[i], values[:, i]) for i, kind in enumerate(kinds) if kind == "error"]
    energy = values[:, roles.index("Elab")] if "Elab" in roles else None
    try:
        reaction.describe(draft, header, labels[kinds.index("sigma")], energy, options)
        with np.errstate(all="ignore"):
            _take_errors(draft, header, errors, unscaled)
    except InputError as error:
        raise Refusal([str(error)], draft.format, draft.roles) from None
    for column in draft.errors:
        if header_of(column.label, options.column, labels).role == "ignore":
            column.treatment, column.basis = "ignore", "option"
    return draft


def _columns(header: Namelist) -> tuple[list[str], list[str]]:
    """The type and the name of each column."""
    kinds = [kind.lower() for kind in header.words("ColumnType")]
    labels, count = header.words("ColumnName"), header.entries.get("ncolumn")
    if not isinstance(count, int) or count < 1 or min(len(kinds), len(labels)) < count:
        raise InputError(
            f"{header.file}: NColumn is {count}, with {len(kinds)} ColumnType and {len(labels)} "
            "ColumnName entries. Make them agree."
        )
    kinds, labels = kinds[:count], labels[:count]
    if odd := set(kinds) - {"bin", "sigma", "error", "flag", "dummy"}:
        raise InputError(f"{header.file}: unknown ColumnType {min(odd)!r}. See the xFitter manual.")
    if kinds.count("sigma") != 1:
        raise InputError(f"{header.file}: ColumnType must name exactly one 'Sigma' column.")
    return kinds, labels


def _older_columns(header: Namelist) -> tuple[list[str], list[str], int]:
    """The first layout: bins, the value, stat, and the errors that SystematicType names.

    Also returns how many errors come before those that SystScales counts.
    """
    bins, errors = header.words("BinName"), header.words("SystematicType")
    dimensions = header.count("NBinDimension")
    count = header.count("NUncert" if "nuncert" in header.entries else "NSyst", 0)
    if len(bins) < dimensions or len(errors) < count:
        raise InputError(
            f"{header.file}: the header counts {dimensions} bins and {count} errors, but names "
            f"{len(bins)} and {len(errors)}. Make them agree."
        )
    implied = [] if "stat" in errors else ["stat"]
    errors = implied + errors[:count]
    kinds = ["bin"] * dimensions + ["sigma"] + ["error"] * len(errors)
    return kinds, [*bins[:dimensions], "Sigma", *errors], len(implied)


def _percent(header: Namelist, count: int) -> tuple[list[bool], list[str]]:
    """Whether each error is in percent, and a note if the header leaves some out."""
    given = header.listed("Percent")
    flags = [flag for flag in given if isinstance(flag, bool)]
    if len(flags) < len(given):
        raise InputError(f"{header.file}: Percent must list true or false for each Error column.")
    if len(flags) >= count:
        return flags[:count], []
    short = f"{header.file}: Percent has {len(flags)} entries for {count} Error columns"
    if len(set(flags)) != 1:
        raise InputError(f"{short}. Give one for each.")
    return flags[:1] * count, [f"{short}; the rest were taken to be like them."]


def _take_errors(
    draft: Draft, header: Namelist, columns: list[tuple[str, np.ndarray]], unscaled: int
) -> None:
    limits.check("sources", len(columns) / 2, draft.name)
    percent, notes = _percent(header, len(columns))
    draft.notes += notes
    scales = [
        1.0 if scale is None else numbers.number(scale, f"{draft.name}, SystScales")
        for scale in [None] * unscaled + header.listed("SystScales") + [None] * len(columns)
    ]
    halves: dict[str, dict[str, ErrorColumn]] = {}
    for (label, size), in_percent, scale in zip(columns, percent, scales, strict=False):
        stem, *flags = label.split(":")
        side = next((part[-1] for part in (stem, label) if part[-1:] in ("+", "-")), "")
        stem, flags = stem.removesuffix(side), [flag.rstrip("+-").upper() for flag in flags]
        additive = "A" in flags or header.entries.get("forceadditive") is True
        error = ErrorColumn(label, _treatment(stem, additive), size * scale, in_percent, stem)
        # xFitter squares every uncorrelated column, whatever its sign, and pairs only sources.
        error.signed = "uncor" in stem.lower() and bool(side or (size < 0).any())
        error.is_total = stem.lower() == "total"
        if side and error.is_source:
            halves.setdefault(stem, {})[side] = error
        else:
            draft.errors.append(error)
    for stem, pair in halves.items():
        if len(pair) != 2 or pair["+"].percent != pair["-"].percent:
            raise InputError(
                f"{draft.name}: {stem!r} needs a + and a - column, both in the same unit."
            )
        plus = pair["+"]
        size = (plus.size - pair["-"].size) / 2
        draft.errors.append(ErrorColumn(stem, plus.treatment, size, plus.percent, stem))
    if halves:
        draft.notes.append(
            f"{draft.name}: took half the difference of each + and - pair of errors."
        )
    # Shifts that are all named uncor are parts of one error, and any of them may be tiny.
    shifts = [error for error in draft.errors if error.label.lower() == "uncor"]
    for error in shifts[1:]:
        error.signed = True


def _treatment(stem: str, additive: bool) -> str:
    if stem.lower() in ("ignore", "total"):
        return "ignore"
    if "uncor" in stem.lower() or stem.lower() in ("stat", "stat const"):
        return "uncorrelated"
    return "additive" if additive else "multiplicative"
