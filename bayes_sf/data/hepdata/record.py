"""Choosing the cross sections of a HEPData record, and joining its tables in one draft.

The errors of a HEPData record. It does not store correlations, so their labels must tell.
"""

import dataclasses
import itertools
import math
import re
from collections import Counter

import numpy as np
import pandas as pd

from bayes_sf.data import names, numbers, observables
from bayes_sf.data import text as limits
from bayes_sf.data.draft import Draft, ErrorColumn, Refusal, some
from bayes_sf.data.hepdata import tables, variables
from bayes_sf.data.hepdata.tables import Block
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import REDUCED
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain.columns import header_of, rule_for
from bayes_sf.messages import InputError, did_you_mean

_CORRELATED = r"corr?(?:el|elated|elation|elations)?"
# Tried in this order, each on whole words.
_KINDS = {
    "uncorrelated": rf"(?:un|non|not|de) ?{_CORRELATED}|unc sys\w*|point to point|ptp",
    "statistical": r"^(?:total |tot )?d?stat(?:s|istic\w*|err\w*|unc\w*)?",
    "normalization": r"norm|normali[sz]\w+|lumi|luminosity",
    "correlated": _CORRELATED,
    "partly statistical": r"stat(?:s|istic\w*)?",
}
_ONLY_AN_ERROR = {"error", "errors", "err", "uncertainty", "unc", "exp", "experimental", "delta"}
_TOTAL = {"tot", "total"}


def collect(blocks: list[Block], name: str, scope: str) -> tuple[list[ErrorColumn], list[str]]:
    """A column for each label of each record, over the rows of all blocks, and remarks on them."""
    size = sum(len(block.values) for block in blocks)
    shifts: dict[tuple[str, str], np.ndarray] = {}
    percent: dict[tuple[str, str], np.ndarray] = {}
    signed = set()
    remarks: dict[str, None] = {}
    rows = ((block, row, errors) for block in blocks for row, errors in enumerate(block.errors))
    for at, (block, row, errors) in enumerate(rows):
        repeats: Counter[str] = Counter()
        for label, plus, minus in errors:
            repeats[label] += 1
            label = label if repeats[label] == 1 else f"{label} #{repeats[label]}"
            if (key := (block.record or scope, label)) not in shifts:
                limits.check("sources", len(shifts), name)
                limits.check("points × sources", size * len(shifts), name)
                shifts[key], percent[key] = np.zeros(size), np.zeros(size, bool)
            place = f"{name}, {block.table}, row {row + 1}, error {label!r}"
            shifts[key][at], percent[key][at], remark = _shift(plus, minus, place, block.decimal)
            remarks[remark] = None
            if minus is not None:
                signed.add(key)
    columns = [
        ErrorColumn(key[1], "", sizes, percent[key], f"{key[1]} ({key[0]})", key in signed)
        for key, sizes in shifts.items()
    ]
    for column in columns:
        column.treatment, column.basis = _treatment(column)
    return columns, list(filter(None, remarks))


def _shift(plus: str, minus: str | None, place: str, decimal: str) -> tuple[float, bool, str]:
    """One signed shift, whether it is in percent, and a remark if the two sides differ."""
    sides, percent = numbers.column([plus, minus or ""], lambda _: place, decimal)
    up, down = map(float, np.nan_to_num(sides))
    if up and down and percent[0] != percent[1]:
        raise InputError(f"{place}: one side is in percent and one is not. Make them agree.")
    if minus is None or up == -down:
        return up, bool(percent.any()), ""
    if up and down:
        shift = math.copysign((abs(up) + abs(down)) / 2, up - down)
        return shift, bool(percent[0]), "took the mean size of the two sides of asymmetric errors."
    return up - down, bool(percent.any()), "took a one-sided error at its full size, both ways."


def _words(label: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())


def _kind(label: str) -> str | None:
    text = " ".join(_words(label))
    return next(
        (kind for kind, words in _KINDS.items() if re.search(rf"\b(?:{words})\b", text)), None
    )


def _treatment(error: ErrorColumn) -> tuple[str, str]:
    kind = _kind(error.label)
    if kind == "normalization" or (kind == "correlated" and np.any(error.percent)):
        return "multiplicative", "file"
    if kind == "correlated":
        return "additive", "file"
    silent = kind is None and set(_words(error.label)) - _ONLY_AN_ERROR - _TOTAL
    return "uncorrelated", "default" if silent and error.size.any() else "file"


def without_totals(errors: list[ErrorColumn], value: np.ndarray) -> list[ErrorColumn]:
    """Leave out each total whose parts are given, but for the rows that have no parts."""
    totals = [error for error in errors if _TOTAL & set(_words(error.label))]
    parts = [error for error in errors if not any(error is total for total in totals)]
    # A grand total is judged last, since the partial ones are among its parts.
    totals.sort(key=lambda total: _is_grand(total.label))
    kept = list(errors)
    for total in totals:
        size = np.abs(total.absolute(value))
        squares = (part.absolute(value) ** 2 for part in parts if _belongs(part, total.label))
        summed = np.sqrt(sum(squares, np.zeros(len(value))))
        split = (size > 0) & (summed > 0)
        share = np.median(summed[split] / size[split]) if split.any() else 0.0
        if not split.any() or not (_is_grand(total.label) or 0.85 < share < 1.15):
            parts.append(total)
            continue
        if (alone := (size > 0) & ~split).any():
            rest = np.where(alone, total.size, 0)
            label = f"{total.label}, where alone"
            kept.append(
                dataclasses.replace(total, label=label, size=rest, source=f"{total.source} alone")
            )
        total.treatment, total.basis = "ignore", "file"
        total.is_total = _is_grand(total.label)
    return kept


def _is_grand(label: str) -> bool:
    words = set(_words(label)) - _ONLY_AN_ERROR - _TOTAL
    both = any(w.startswith("stat") for w in words) and any(w.startswith("sys") for w in words)
    return both or not words - {"d", "rm", "text", "mathrm"}


def _belongs(part: ErrorColumn, total: str) -> bool:
    """Whether an error is of the kind that the total of this label sums."""
    if _is_grand(total):
        return True
    if _kind(total) is None:
        return _kind(part.label) != "statistical"
    if _kind(total) == "correlated":
        return _kind(part.label) in ("correlated", "normalization", None)
    return _kind(part.label) in (
        _kind(total),
        "statistical" if _kind(total) == "uncorrelated" else "",
    )


def recognizes(file: InputFile) -> bool:
    return file.files is not None or _is_yaml(file) or bool(tables.CSV.search(file.start))


def _is_yaml(file: InputFile) -> bool:
    named = file.name.lower().endswith((".yaml", ".yml", ".json"))
    return named or bool(tables.YAML.search(file.start) or tables.JSON.match(file.start))


def read(file: InputFile, options: ReadOptions) -> Draft:
    """Correlated errors are shared within a record. Loose tables belong to their folder's."""
    name, path = file.name, file.path.resolve()
    if file.files is not None:
        blocks, scope = tables.from_files(file.files, name, options), path.name
    elif _is_yaml(file):
        blocks, scope = tables.from_yaml(file.text, name), path.parent.name
    else:
        blocks, scope = tables.from_csv(file.text, name, options), path.parent.name
    chosen = _choose(_in_tables(blocks, name, options.tables), name, options)
    size = sum(len(block.values) for block in chosen)
    limits.check("points", size, name)
    draft = Draft(name, "HEPData", np.zeros(size, int), np.zeros(size), has_empty_bins=True)
    with np.errstate(all="ignore"):
        _take_blocks(draft, chosen, options)
        errors, remarks = collect(chosen, name, scope)
        draft.errors = without_totals(errors, draft.value)
    for error in draft.errors:
        if header_of(error.label, options.column).role == "ignore":
            error.treatment, error.basis = "ignore", "option"
    draft.notes = [*_left_out(blocks, chosen, name), *dict.fromkeys(draft.notes)]
    draft.notes += [f"{name}: {remark}" for remark in remarks]
    if "asymmetry_kind" in draft.kinematics and not options.tables:
        _refuse_rebinned_asymmetries(draft)
    draft.columns = list(dict.fromkeys(draft.columns))
    return draft


def _in_tables(blocks: list[Block], name: str, wanted: tuple[str, ...]) -> list[Block]:
    titles, found = list(dict.fromkeys(block.table for block in blocks)), set()
    for item in wanted:
        matched = {title for title in titles if names.squeeze(title) == names.squeeze(item)}
        if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item):
            numbered = ((title, re.search(r"[0-9]{1,9}$", title)) for title in titles)
            low, high = int(span[1]), int(span[2] or span[1])
            matched |= {title for title, last in numbered if last and low <= int(last[0]) <= high}
        if not matched:
            raise InputError(f"{name} has no table {item!r}.{did_you_mean(item, titles)}")
        found |= matched
    return [block for block in blocks if not wanted or block.table in found]


def _choose(blocks: list[Block], name: str, options: ReadOptions) -> list[Block]:
    """Those that --column names; else reduced, raw, then asymmetries, and inclusive first."""
    blocks = [block for block in blocks if block.values]
    rules = [rule_for(block.name, options.column) for block in blocks]
    roles = [names.understand(rule.meaning).role if rule else None for rule in rules]
    forced = [block for block, role in zip(blocks, roles, strict=True) if role == "value"]
    free = [block for block, role in zip(blocks, roles, strict=True) if role != "ignore"]
    known = (
        forced
        or [block for block in free if variables.is_fitted_as_printed(block.name)]
        or [block for block in free if names.raw_observable(block.name)]
        or variables.asymmetries_among(free)
    )
    if not known:
        raise _nothing_to_fit(blocks, name)
    reactions = [(block, variables.reaction_of(block)) for block in known]
    summed = [(block, found) for block, found in reactions if not found.is_exclusive]
    inclusive = [block for block, found in summed if not found.flavour]
    if summed:
        return inclusive if inclusive and not options.tables else [block for block, _ in summed]
    if forced and len({found.text for _, found in reactions}) == 1:
        return forced
    raise InputError(
        f"{name}: the reaction {reactions[0][1].text!r} is not inclusive scattering, so its final "
        "state has other structure functions. To fit one such reaction all the same, give "
        f"--tables and --column '{known[0].name}=value'."
    )


def _nothing_to_fit(blocks: list[Block], name: str) -> Refusal:
    titles = list(dict.fromkeys(block.name for block in blocks))
    reasons = list(filter(None, map(names.no_cross_section, titles)))
    cure = (
        "Known are reduced cross sections, (1/E) d²σ/dxdy, d²σ by dΩ dE′, dx dQ² or dx dy, and the "
        "asymmetries APAR, APERP, A1 and A2. To take one as it is, give "
        "--column 'NAME=value' and --process"
    )
    if reasons:
        cure = reasons[0] if len(reasons) == len(titles) else f"{reasons[0]}. {cure}"
    problem = f"{name}: unknown observable ({some(list(map(repr, titles))) or 'none'}). {cure}."
    return Refusal([problem], "HEPData", tuple((title, "left out") for title in titles))


def _take_blocks(draft: Draft, blocks: list[Block], options: ReadOptions) -> None:
    size, name = len(draft.value), draft.name
    titles, targets, flavours, kinds = (np.empty(size, object) for _ in range(4))
    factor, polarization = np.ones(size), np.zeros(size)
    draft.optional = ("x", "Q2", "y", "Elab", "sqrts", "charge")
    processes: dict[str | None, str] = {}
    units: dict[str | None, str] = {}
    several = len({block.record for block in blocks}) > 1
    start = 0
    for block in blocks:
        rows = slice(start, start := start + len(block.values))
        title = f"{block.record} {block.table}" if several else block.table
        place = f"{name}, {title}"
        found = variables.reaction_of(block)
        if (asymmetry := variables.asymmetry_kind(block)) is not None:
            block = variables.without_beam_energy(block)
            found = found._replace(process="polarized", target=variables.polarized_target(block))
            draft.kinematics.setdefault("asymmetry_kind", np.full(size, np.nan))[rows] = asymmetry
        meaning = observables.resolve(names.raw_observable(block.name), block.unit, options, place)
        known = variables.read(block, place, options)
        value = variables.plain_numbers(block.values, f"{place}, {block.name}", block.decimal)
        titles[rows], targets[rows], flavours[rows] = title, found.target, found.flavour
        kinds[rows], draft.lines[rows] = meaning.observable, np.arange(len(value)) + 1
        converted = meaning.unit is not None or options.scale is None
        power = variables.power_of_ten(block.name) if converted and options.unit is None else 0
        factor[rows] = meaning.factor / 10.0**power
        if known.polarization and asymmetry is None:
            unpolarized, polarization[rows], notes = observables.unpolarized(
                found.process, found.charge, known.polarization, name
            )
            factor[rows] *= unpolarized
            draft.notes += notes
        if found.wrong_lepton:
            draft.notes.append(
                f"{name}: the reaction {found.text!r} names the wrong outgoing lepton for its "
                "beam. The beam decides."
            )
        for role, values in {"charge": np.full(len(value), found.charge), **known.columns}.items():
            draft.kinematics.setdefault(role, np.full(size, np.nan))[rows] = values
            if role != "charge" and role in names.KINEMATICS:
                value[np.isnan(values)] = np.nan
        draft.value[rows] = value
        processes.setdefault(found.process, title)
        units.setdefault(meaning.unit, title)
        draft.columns += [*known.roles, (block.name, "value")]
        draft.notes += [f"{name}: {remark}" for remark in known.remarks]
        draft.used_options |= meaning.used_options
    draft.tables, draft.factor, draft.polarization = titles, factor, polarization
    draft.process, draft.unit = _only(processes, "process", name), _only(units, "unit", name)
    draft.observables = None if (kinds == REDUCED).all() else kinds.astype(str)
    draft.flavour = flavours if len(set(flavours)) > 1 else flavours[0]
    draft.target = targets if len(set(targets)) > 1 else targets[0] or None
    named = any(constant.role == "target" for constant in options.set)
    if len(set(targets)) > 1 and not named:
        draft.refuse(targets == "", "no reaction names the target. Choose others with --tables")


def _refuse_rebinned_asymmetries(draft: Draft) -> None:
    """Records often bin the same events in several ways, which would count them twice.

    The sign of that is two tables of one asymmetry, target and beam whose ranges overlap.
    """
    points = pd.DataFrame({**draft.kinematics, "target": draft.target, "table": draft.tables})
    axes = points.columns.intersection(["x", "Q2", "W2", "W"])
    for _, alike in points.groupby(["asymmetry_kind", points["target"].fillna("")]):
        for (one, first), (other, second) in itertools.combinations(alike.groupby("table"), 2):
            apart = (first[axes].min() > second[axes].max()) | (
                first[axes].max() < second[axes].min()
            )
            beams = [set(each["Elab"].dropna()) for each in (first, second) if "Elab" in each]
            if not apart.any() and not (beams and all(beams) and beams[0].isdisjoint(beams[1])):
                raise InputError(
                    f"{draft.name}: {one} and {other} hold the same asymmetry and target at the "
                    "same kinematics, and may bin the same events, which would count twice. Name "
                    "the independent tables with --tables."
                )


def _only(seen: dict[str | None, str], what: str, name: str) -> str | None:
    if len(seen) > 1:
        where = "; ".join(f"{kind} in {table}" for kind, table in seen.items())
        raise InputError(f"{name} mixes more than one {what} ({where}). Choose with --tables.")
    return next(iter(seen))


def _left_out(blocks: list[Block], chosen: list[Block], name: str) -> list[str]:
    """A note on the variables that were not read, with the reaction where that is the reason."""
    taken, titles = set(map(id, chosen)), {block.name for block in chosen}
    texts = {variables.reaction_of(block).text for block in chosen}
    others: Counter[str] = Counter()
    for block in (block for block in blocks if id(block) not in taken):
        text = variables.reaction_of(block).text
        differs = block.name in titles and text not in texts
        others[f"{block.name} in the reaction {text}" if differs else block.name] += 1
    if not others:
        return []
    used = list(dict.fromkeys(block.table for block in chosen))
    listed = some([f"{count} of {what}" for what, count in others.items()])
    return [f"{name}: read {len(used)} tables ({used[0]} to {used[-1]}); left out {listed}."]
