"""From inputs to Measurements: each input through its reader, and then all of them together."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayes_sf.data import checks, matrices, names, proportional
from bayes_sf.data.combine import combine
from bayes_sf.data.draft import Draft, Refusal
from bayes_sf.data.formats import registry
from bayes_sf.data.formats.plain.columns import is_named
from bayes_sf.data.formats.xfitter import correlations
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import REDUCED, Measurements, place
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.parsing import grid, numbers, units, workbook
from bayes_sf.data.reduced import state_reduction, to_reduced
from bayes_sf.data.validation import Validated, apply_options, validate
from bayes_sf.errors import InputError, did_you_mean

_AFTER_READING = {"covariance", "correlation", "reduction"}
"""The options that also apply to Measurements."""


def read_inputs(inputs: Iterable[object], options: ReadOptions) -> Measurements:
    if options.scale is not None and not 0 < options.scale < np.inf:
        raise InputError(f"--scale is {options.scale}. Give a positive factor.")
    found = [
        item
        if isinstance(item, Measurements)
        else registry.read(InputFile(item, number, options.encoding), options)
        for number, item in enumerate(inputs, 1)
    ]
    files = [item for item in found if isinstance(item, correlations.Correlations)]
    tables = [item for item in found if not isinstance(item, correlations.Correlations)]
    if not tables:
        raise InputError("No input. Give a data file, a HEPData record, nnpdf:DATASET or a card.")
    drafts = [item for item in tables if isinstance(item, Draft)]
    _check_used(drafts, options)
    for draft in drafts:
        apply_options(draft, options)
    with np.errstate(all="ignore"):
        notes = proportional.promote(drafts)
    parts = [_validated(item, options) for item in tables]
    data = combine([part.data for part in parts])
    warnings = tuple(dict.fromkeys([*data.warnings, *checks.repeats(data)]))
    data = dataclasses.replace(data, notes=(*data.notes, *notes), warnings=warnings)
    data = correlations.apply(files, data, list(zip(tables, parts, strict=True)))
    keep = np.concatenate([part.keep for part in parts])
    factor = np.concatenate([_covariance_factor(part, options) for part in parts])
    data = matrices.attach(data, keep, factor, options)
    _refuse_exact_points(data)
    data = state_reduction(data, options.reduction)
    return to_reduced(data, data.process) if data.process else data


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


def _check_used(drafts: list[Draft], options: ReadOptions) -> None:
    """An option that fits nothing is a typing mistake, not something to pass over."""
    given = options.changed().keys() & ReadOptions.declared().keys()
    if not drafts and (late := given - _AFTER_READING):
        raise InputError(f"The data are read already. Give {min(late)} to read().")
    errors = [error for draft in drafts for error in draft.errors]
    error_names = [name for error in errors for name in (error.label, error.name)]
    labels = [label for draft in drafts for label, _ in draft.roles]
    files = [draft.name for draft in drafts]
    problems = [
        f"--column: no column is named {rule.pattern!r}.{did_you_mean(rule.pattern, labels)}"
        for rule in options.column
        if not any(is_named(label, rule.pattern) for label in labels)
    ]
    patterns = [("treat", rule.pattern) for rule in options.treat]
    for option, pattern in patterns + [("percent", pattern) for pattern in options.percent]:
        if not any(error.is_named(pattern) for error in errors):
            hint = did_you_mean(pattern, error_names)
            if any(names.matches(label, pattern) for label in labels):
                hint = f" Make the column one with --column '{pattern}=_u', or =_c if correlated."
            problems.append(f"--{option}: no error is {pattern!r}.{hint}")
    problems += [
        f"--set: no input is {constant.files!r}.{did_you_mean(constant.files, files)}"
        for constant in options.set
        if not any(map(constant.applies_to, files))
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
        table = workbook.from_dataframe(frame, "The table")
    elif (file := InputFile(source, 1, None)).is_workbook:
        table = workbook.from_xlsx(file.content, file.name, recognize, None)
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
        columns[found[i]] = values * units.kinematic_factor(found[i], unit, table.name)
    return table.name, columns
