"""The way from inputs to `Measurements`, which every command takes.

`read_inputs` passes each input to the reader of its format, applies the options, checks the result
and joins all inputs. To add a format, give it a mark in `input_file.SIGNATURES` and a reader here.
`survey` reads on past a fault, for ``inspect``. `read_columns` reads side tables, such as the
centres of cells or a curve.
"""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayes_sf.data import experiments, matrices, names, nnpdf, numbers, xfitter
from bayes_sf.data import options as globs
from bayes_sf.data.combine import combine
from bayes_sf.data.draft import Draft, Refusal, is_source_named
from bayes_sf.data.hepdata import record as hepdata
from bayes_sf.data.input_file import name_of, open_input
from bayes_sf.data.measurements import PROPAGATED, Input, Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain import reader as plain
from bayes_sf.data.reduced import from_raw, state_reduction
from bayes_sf.data.validation import apply_options, validate
from bayes_sf.messages import InputError, did_you_mean

_READERS = {"NNPDF": nnpdf.read, "xFitter": xfitter.read, "HEPData": hepdata.read}
"""By the first word of the format that `open_input` finds. Any other input is a plain table."""
_AFTER_READING = {
    "covariance",
    "correlation",
    "reduction",
    "normalization",
    "source",
    "join",
    "accept",
}
"""The options that also apply to Measurements."""


@np.errstate(all="ignore")
def read_inputs(inputs: Iterable[object], options: ReadOptions) -> Measurements:
    """Read paths, DataFrames and earlier `Measurements`, check them, and join them in one set.

    NumPy's warnings are off throughout, since a missing number is NaN and the checks name the row
    of any number that is not finite.
    """
    if options.scale is not None and not 0 < options.scale < np.inf:
        raise InputError(f"--scale is {options.scale}. Give a positive factor.")
    items = _named(inputs)
    files = tuple(name for name, _ in items if name)
    # A mistyped glob is the cause of whatever else the files would be refused for.
    for option, glob in options.file_globs() if files else ():
        if option != "reduction":
            globs.required(glob, files, f"--{option}")
    own = {name: options.for_file(name, files) for name in files}
    found = [x if isinstance(x, Measurements) else _read(x, name, own[name]) for name, x in items]
    if not (tables := [item for item in found if not isinstance(item, xfitter.Namelist)]):
        raise InputError("No input. Give a data file, a HEPData record, nnpdf:DATASET or a card.")
    drafts = [item for item in tables if isinstance(item, Draft)]
    for draft in drafts:
        apply_options(draft, own[draft.name])
    _check_used(drafts, options, files)
    notes = experiments.promote(drafts)
    parts = [validate(item, options) if isinstance(item, Draft) else item for item in tables]
    data = combine(experiments.join(parts, options.join)).noting(*notes)
    data = dataclasses.replace(data, accepted=data.accepted | options.accept)
    if "repeats" not in data.accepted:
        nnpdf.refuse_twins(item.name for item in data.inputs)
    rows = np.split(np.arange(len(data)), np.cumsum([len(part) for part in parts]))
    placed = [(item, rows[i]) for i, item in enumerate(tables) if isinstance(item, Draft)]
    data = matrices.correlate(data, placed, [x for x in found if isinstance(x, xfitter.Namelist)])
    data = _with_normalizations(matrices.attach(data, placed, options), options)
    data = experiments.add_sources(data, options.source)
    _refuse_exact_points(data)
    data = state_reduction(data, options.reduction)
    return from_raw(data, data.process) if data.process else data


def _named(inputs: Iterable[object]) -> list[tuple[str, object]]:
    """Each input after its name, which is empty for `Measurements`."""
    numbered = enumerate(inputs, 1)
    return [("" if isinstance(x, Measurements) else name_of(x, i), x) for i, x in numbered]


def _read(item: object, name: str, options: ReadOptions) -> Draft | xfitter.Namelist:
    """One input as a draft; or, for a .corr file, its header and rows."""
    file = open_input(item, name, options.encoding)
    if file.format == "StatCorr":
        return xfitter.parse(file)
    draft = _READERS.get(file.format.split()[0], plain.read)(file, options)
    draft.sha256 = draft.sha256 or file.sha256
    return draft


def _refuse_exact_points(data: Measurements) -> None:
    """Refuse a point that has no error of any kind, since its weight would be infinite."""
    bare = data.error == 0
    if data.covariance is not None:
        bare &= data.covariance.diagonal() == 0
    if bare.any():
        cure = "Give it an error in a column such as stat_u, or name one with --column NAME=stat_u"
        data.refuse(bare & ~data.shifts.any(axis=1), f"the point has no uncertainty. {cure}")


def _with_normalizations(data: Measurements, options: ReadOptions) -> Measurements:
    """Add the sources of --normalization, and mark those that --treat propagates."""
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
    return bool(options.normalization) and spelled and (pattern, PROPAGATED) in options.treat


def _unmatched(option: str, pattern: str, drafts: list[Draft], files: tuple[str, ...]) -> str:
    """What is wrong with an option's ``[FILES:]NAME`` if it names nothing; else an empty text."""

    def fits(draft: Draft, name: str) -> bool:
        if option == "column":
            return any(names.is_column(label, name) for label, _ in draft.roles)
        return any(e.is_named(name) and (option != "per-file" or e.is_source) for e in draft.errors)

    for draft in drafts:
        if any(fits(draft, name) for name in globs.patterns_for(pattern, draft.name, files)):
            return ""
    name, where, prefix = pattern, "", ""
    if splits := list(globs.splits(pattern)):
        glob, name = next((s for s in splits if globs.matching(s[0], files)), splits[-1])
        try:
            named = globs.required(glob, files, f"--{option} {pattern!r}")
        except InputError as error:
            return str(error)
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
    """Refuse each option that applies to no input, since it is probably mistyped."""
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
    """Read a side table from a path, a DataFrame or a dict of columns.

    Returns its name, and those of the wanted columns that it has. Each is complete, and kinematics
    are in powers of GeV.
    """
    keys = {names.squeeze(key): key for key in wanted}

    def key_of(header: str) -> str | None:
        understood = names.understand(header)
        role = understood.role if understood.role in names.KINEMATICS else header
        return keys.get(names.squeeze(role))

    source = pd.DataFrame(dict(source)) if isinstance(source, Mapping) else source
    name = "The table" if isinstance(source, pd.DataFrame) else name_of(source, 1)
    table = open_input(source, name).table(lambda header: bool(key_of(header)), ReadOptions())
    found = {i: key for i, header in enumerate(table.headers) if (key := key_of(header))}
    if len(set(found.values())) < len(found):
        raise InputError(f"{table.name}: two columns mean the same. Remove one.")
    columns, mark = {}, table.decimal_mark(list(found), None)
    for i, key in found.items():
        values, percent = table.parse(i, mark)
        if (bad := np.isnan(values) | percent).any():
            raise InputError(f"{table.place(int(np.argmax(bad)), i)}: give a plain number here.")
        if key in names.KINEMATICS:
            unit = names.understand(table.headers[i]).unit
            values = numbers.as_printed(values) * numbers.kinematic_factor(key, unit, name)
        columns[key] = values
    return table.name, columns


@np.errstate(all="ignore")
def survey(
    inputs: Iterable[object], options: ReadOptions
) -> tuple[pd.DataFrame, list[str], Measurements | None]:
    """Tell what can be understood of some inputs, even of those that are refused, for ``inspect``.

    Returns a table with the use of each column of each input, all the problems, and the data if
    there is no problem.
    """
    items, data, problems, seen = _named(inputs), None, [], list[Input]()
    try:
        data = read_inputs([item for _, item in items], options)
        seen += data.inputs
    except InputError as error:
        # Reading stopped at the first bad input. The others may have faults too.
        problems, files = Refusal.of(error).problems, tuple(name for name, _ in items if name)
        for name, item in items:
            own, draft = options.for_file(name, files), None
            try:
                if isinstance(item, Measurements):
                    seen += item.inputs
                elif isinstance(found := _read(item, name, own), Draft):
                    apply_options(draft := found, own)
                    seen += validate(draft, own).inputs
            except InputError as fault:
                problems = [*problems, *Refusal.of(fault).problems]
                known = draft or Refusal.of(fault)
                seen.append(Input(name, known.format, "", known.roles))
    rows = [(each.name, each.format, *role) for each in seen for role in each.columns]
    table = pd.DataFrame(rows, columns=["input", "format", "column", "use"])
    return table, list(dict.fromkeys(problems)), data
