"""From inputs to Measurements: each input through its reader, and then all of them together.

The list of formats. A new one is a module with the two functions of `Format`, added here.

What can be understood of inputs, even of those that are refused.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes_sf.data import combine as proportional
from bayes_sf.data import (
    experiments,
    grid,
    matrices,
    names,
    nnpdf,
    numbers,
    xfitter,
    xfitter_correlations,
)
from bayes_sf.data import options as globs
from bayes_sf.data.combine import combine
from bayes_sf.data.draft import Draft, Refusal, is_source_named
from bayes_sf.data.hepdata import record as hepdata
from bayes_sf.data.input_file import InputFile, name_of
from bayes_sf.data.measurements import PROPAGATED, REDUCED, Measurements, place
from bayes_sf.data.options import ReadOptions, Rule
from bayes_sf.data.plain import reader as plain
from bayes_sf.data.plain.columns import is_named
from bayes_sf.data.reduced import from_raw, state_reduction
from bayes_sf.data.validation import Validated, apply_options, validate
from bayes_sf.messages import InputError, did_you_mean


class Format(Protocol):
    def recognizes(self, file: InputFile) -> bool: ...
    def read(
        self, file: InputFile, options: ReadOptions
    ) -> Draft | xfitter_correlations.Correlations: ...


FORMATS: tuple[Format, ...] = (nnpdf, xfitter, xfitter_correlations, hepdata, plain)
"""Asked in this order. A plain table is whatever no other format claims."""


def read(file: InputFile, options: ReadOptions) -> Draft | xfitter_correlations.Correlations:
    found = next(format for format in FORMATS if format.recognizes(file)).read(file, options)
    found.sha256 = found.sha256 or file.sha256
    return found


_AFTER_READING = {"covariance", "correlation", "reduction", "normalization", "join", "accept"}
"""The options that also apply to Measurements."""


def read_inputs(inputs: Iterable[object], options: ReadOptions) -> Measurements:
    if options.scale is not None and not 0 < options.scale < np.inf:
        raise InputError(f"--scale is {options.scale}. Give a positive factor.")
    opened = [
        item if isinstance(item, Measurements) else InputFile(item, number, options.encoding)
        for number, item in enumerate(inputs, 1)
    ]
    unread = tuple(item.name for item in opened if isinstance(item, InputFile))
    _check_globs(options, unread)
    own = {name: options.for_file(name, unread) for name in unread}
    found = []
    while opened:
        # A file's bytes are let go as soon as it is read.
        item = opened.pop(0)
        found.append(read(item, own[item.name]) if isinstance(item, InputFile) else item)
    files = [item for item in found if isinstance(item, xfitter_correlations.Correlations)]
    tables = [item for item in found if not isinstance(item, xfitter_correlations.Correlations)]
    if not tables:
        raise InputError("No input. Give a data file, a HEPData record, nnpdf:DATASET or a card.")
    drafts = [item for item in tables if isinstance(item, Draft)]
    for draft in drafts:
        apply_options(draft, own[draft.name])
    _check_used(drafts, options, unread)
    with np.errstate(all="ignore"):
        notes = proportional.promote(drafts)
    parts = [_validated(item, options) for item in tables]
    data = combine(experiments.join([part.data for part in parts], options.join))
    accepted = data.accepted | options.accept
    data = dataclasses.replace(data, notes=(*data.notes, *notes), accepted=accepted)
    data = xfitter_correlations.apply(files, data, list(zip(tables, parts, strict=True)))
    keep = np.concatenate([part.keep for part in parts])
    factor = np.concatenate([_covariance_factor(part, options) for part in parts])
    data = matrices.attach(data, keep, factor, options)
    data = _with_normalizations(data, options)
    _refuse_exact_points(data)
    data = state_reduction(data, options.reduction)
    return from_raw(data, data.process) if data.process else data


def _with_normalizations(data: Measurements, options: ReadOptions) -> Measurements:
    normalized = experiments.normalize(data, options.normalization)
    added = normalized.source_names[len(data.source_names) :]
    patterns = [rule.pattern for rule in options.treat if rule.meaning == PROPAGATED]
    named = [name for name in added if any(is_source_named(name, each) for each in patterns)]
    for pattern in patterns:
        if _is_for_normalizations(pattern, options) and not any(
            is_source_named(name, pattern) for name in normalized.source_names
        ):
            raise InputError(f"--treat: no error is {pattern!r}.{did_you_mean(pattern, added)}")
    return dataclasses.replace(normalized, propagated=(*data.propagated, *named))


def _is_for_normalizations(pattern: str, options: ReadOptions) -> bool:
    """Whether --treat propagates sources of --normalization, which no file holds."""
    spelled = names.matches("normalization", pattern) or pattern.startswith("normalization (")
    return bool(options.normalization) and spelled and Rule(pattern, PROPAGATED) in options.treat


def _validated(item: Draft | Measurements, options: ReadOptions) -> Validated:
    if isinstance(item, Measurements):
        return Validated(item, np.ones(len(item), bool), np.ones(len(item)))
    try:
        return validate(item, options)
    except InputError as error:
        raise Refusal([str(error)], item.format, item.roles) from None


def _covariance_factor(part: Validated, options: ReadOptions) -> np.ndarray:
    """--covariance is in the printed unit for raw cross sections, else in that of the process."""
    data, factor = part.data, part.factor[part.keep]
    if data.observable != REDUCED and "transverse" not in data.points:
        return factor
    corrections = 1.0 if data.factors is None else data.factors.prod(axis=1).to_numpy()
    # Measurements that were read earlier hold their corrections already.
    return np.where(factor == 1, 1.0, corrections * (options.scale or 1.0))


def _refuse_exact_points(data: Measurements) -> None:
    bare = data.error == 0
    if data.covariance is not None:
        bare &= data.covariance.diagonal() == 0
    shifts = data.sources[bare] * np.where(data.multiplicative, data.value[bare, None], 1)
    if len(rows := np.flatnonzero(bare)[~shifts.any(axis=1)]):
        raise InputError(
            f"{place(data.points, rows[0])}: the point has no uncertainty. Give it an error in a "
            "column such as stat_u, or name one with --column NAME=stat_u."
        )


def _check_globs(options: ReadOptions, files: tuple[str, ...]) -> None:
    """A mistyped glob is the cause of whatever else the files would be refused for."""
    given = [(option, glob) for option, glob in options.file_globs() if option != "reduction"]
    for option, glob in given if files else ():
        if not globs.matching(glob, files):
            raise Refusal([f"--{option}: {globs.no_match(glob, files)}"])


def _unmatched(
    option: str, pattern: str, drafts: list[Draft], files: tuple[str, ...]
) -> str | None:
    """What is wrong with ``[FILES:]NAME``, if it names nothing that the option can act on."""

    def fits(draft: Draft, name: str) -> bool:
        if option == "column":
            return any(is_named(label, name) for label, _ in draft.roles)
        return any(e.is_named(name) and (option != "per-file" or e.is_source) for e in draft.errors)

    for draft in drafts:
        if any(fits(draft, name) for name in globs.patterns_for(pattern, draft.name, files)):
            return None
    name, where, prefix = pattern, "", ""
    if splits := list(globs.splits(pattern)):
        glob, name = next((s for s in splits if globs.matching(s[0], files)), splits[-1])
        if not (named := globs.matching(glob, files)):
            return f"--{option} {pattern!r}: {globs.no_match(glob, files)}"
        drafts = [draft for draft in drafts if draft.name in named]
        where, prefix = f" in {glob}", f"{glob}:"
    labels = [label for draft in drafts for label, _ in draft.roles]
    if option == "column":
        return f"--column: no column{where} is named {name!r}.{did_you_mean(name, labels)}"
    errors = [e for draft in drafts for e in draft.errors if option != "per-file" or e.is_source]
    hint = did_you_mean(name, [word for error in errors for word in (error.label, error.name)])
    if option == "per-file":
        return f"--per-file: no correlated source{where} is {name!r}.{hint}"
    if any(names.matches(label, name) for label in labels):
        hint = f" Make the column one with --column '{prefix}{name}=_u', or =_c if correlated."
    return f"--{option}: no error{where} is {name!r}.{hint}"


def _check_used(drafts: list[Draft], options: ReadOptions, files: tuple[str, ...]) -> None:
    """An option that fits nothing is a typing mistake, not something to pass over."""
    given = options.changed().keys() & ReadOptions.declared().keys()
    if not drafts and (late := given - _AFTER_READING):
        raise InputError(f"The data are read already. Give {min(late)} to read().")
    problems = [
        problem
        for option, pattern in options.patterns()
        if not (option == "treat" and _is_for_normalizations(pattern, options))
        and (problem := _unmatched(option, pattern, drafts, files))
    ]
    if options.tables and not any(draft.format == "HEPData" for draft in drafts):
        problems.append("--tables chooses within a HEPData record, and no input is one.")
    used = {option for draft in drafts for option in draft.used_options}
    problems += [
        f"--{option} applies to no input, since each states its own. Leave it out, or choose "
        "other columns with --column."
        for option in sorted(given & {"header", "observable", "unit"} - used)
    ]
    if problems:
        raise Refusal(problems)


def read_columns(source: object, wanted: Iterable[str]) -> tuple[str, dict[str, np.ndarray]]:
    """The name of a side table, and those of the wanted columns that it has, all complete."""
    keys = {names.squeeze(key): key for key in wanted}

    def key_of(header: str) -> str | None:
        understood = names.understand(header)
        role = understood.role if understood.role in names.KINEMATICS else header
        return keys.get(names.squeeze(role))

    def recognize(header: str) -> bool:
        return key_of(header) is not None

    if isinstance(source, pd.DataFrame | Mapping):
        frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame(dict(source))
        table = grid.from_dataframe(frame, "The table")
    elif (file := InputFile(source, 1, None)).is_workbook:
        table = grid.from_xlsx(file.content, file.name, recognize, None)
    else:
        table = grid.from_text(file.text, file.name, recognize)
    found = {i: key for i, header in enumerate(table.headers) if (key := key_of(header))}
    if len(set(found.values())) < len(found):
        raise InputError(f"{table.name}: two columns mean the same. Remove one.")
    columns = {}
    for i, (values, percent) in table.numbers(list(found), None).items():
        if (bad := np.isnan(values) | percent).any():
            raise InputError(f"{table.place(int(np.argmax(bad)), i)}: give a plain number here.")
        unit = names.understand(table.headers[i]).unit if found[i] in names.KINEMATICS else ""
        values = numbers.as_printed(values) if found[i] in names.KINEMATICS else values
        columns[found[i]] = values * numbers.kinematic_factor(found[i], unit, table.name)
    return table.name, columns


class Survey(NamedTuple):
    columns: pd.DataFrame
    """A row for each column of each input: ``input``, ``format``, ``column`` and ``use``."""
    problems: list[str]
    data: Measurements | None
    """None if there are problems."""


def survey(inputs: Iterable[object], options: ReadOptions) -> Survey:
    """Never raises for a bad input."""
    items, data, rows, problems = list(inputs), None, [], []
    try:
        data = read_inputs(items, options)
        rows = _rows(data)
    except InputError as error:
        # Reading stopped at the first bad input. The others may have faults too.
        files = tuple(
            name_of(item, number)
            for number, item in enumerate(items, 1)
            if not isinstance(item, Measurements)
        )
        for number, item in enumerate(items, 1):
            own = options.for_file(name_of(item, number), files)
            found, wrong = _understood(item, number, own)
            rows += found
            problems += wrong
        problems = list(dict.fromkeys([*_problems(error), *problems]))
    return Survey(pd.DataFrame(rows, columns=["input", "format", "column", "use"]), problems, data)


def _problems(error: InputError) -> list[str]:
    return error.problems if isinstance(error, Refusal) else [str(error)]


def _rows(data: Measurements) -> list[tuple[str, str, str, str]]:
    return [(item.name, item.format, *role) for item in data.inputs for role in item.columns]


def _understood(
    item: object, number: int, options: ReadOptions
) -> tuple[list[tuple[str, str, str, str]], list[str]]:
    if isinstance(item, Measurements):
        return _rows(item), []
    name, draft, problems = name_of(item, number), None, []
    try:
        file = InputFile(item, number, options.encoding)
        if isinstance(found := read(file, options), Draft):
            draft = found
            apply_options(draft, options)
            validate(draft, options)
    except InputError as error:
        problems = _problems(error)
        if isinstance(error, Refusal):
            return [(name, error.format, *role) for role in error.roles], problems
    return [(name, draft.format, *role) for role in draft.roles] if draft else [], problems
