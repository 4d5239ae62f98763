"""Reading a HEPData record: choosing its measurements, and joining them in one draft.

A record often holds structure functions, ratios and exclusive reactions beside the cross sections,
and a note lists what was left out. HEPData does not store whether an error is correlated, so its
label has to tell: ``norm`` is a multiplicative source, for example, and ``stat`` is uncorrelated.
"""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sf.data import names, numbers, observables
from bayes_sf.data import text as limits
from bayes_sf.data.draft import Draft, ErrorColumn, Refusal, in_quadrature, some
from bayes_sf.data.hepdata import tables, variables
from bayes_sf.data.hepdata.tables import Block
from bayes_sf.data.input_file import InputFile, path_of
from bayes_sf.data.measurements import REDUCED
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError, did_you_mean
from bayes_sf.physics.kinematics import MUON_MASS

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


def _take_errors(draft: Draft, blocks: list[Block], scope: str) -> None:
    """Give the draft an error for each label of each record, which is zero where a row lacks it.

    ``scope`` stands for the record of a block that names none.
    """
    name, size = draft.name, len(draft.value)
    columns: dict[tuple[str, str], ErrorColumn] = {}
    rows = ((block, row, errors) for block in blocks for row, errors in enumerate(block.errors))
    for at, (block, row, errors) in enumerate(rows):
        repeats: Counter[str] = Counter()
        for label, plus, minus in errors:
            repeats[label] += 1
            label = label if repeats[label] == 1 else f"{label} #{repeats[label]}"
            if (key := (block.record or scope, label)) not in columns:
                limits.check_sources(size, len(columns), name)
                zeros = np.zeros(size)
                columns[key] = ErrorColumn(label, "", zeros, zeros != 0, f"{label} ({key[0]})")
            column, place = columns[key], f"{name}, {block.table}, row {row + 1}, error {label!r}"
            shift, percent, remark = _shift(plus, minus, place, block.decimal)
            column.size[at], np.asarray(column.percent)[at] = shift, percent
            column.signed |= minus is not None
            if remark and f"{name}: {remark}" not in draft.notes:
                draft.notes.append(f"{name}: {remark}")
    for column in columns.values():
        column.treatment, column.basis = _treatment(column)
        draft.errors.append(column)


def _shift(plus: str, minus: str | None, place: str, decimal: str) -> tuple[float, bool, str]:
    """Symmetrize one error. Returns its signed size, whether that is in percent, and any remark."""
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
    """The key of `_KINDS` that an error's label has the words of, if any."""
    text = " ".join(_words(label))
    return next(
        (kind for kind, words in _KINDS.items() if re.search(rf"\b(?:{words})\b", text)), None
    )


def _treatment(error: ErrorColumn) -> tuple[str, str]:
    """How an error is treated, and whether its label says so (file) or is silent (default)."""
    kind = _kind(error.label)
    if kind == "normalization" or (kind == "correlated" and np.any(error.percent)):
        return "multiplicative", "file"
    if kind == "correlated":
        return "additive", "file"
    silent = kind is None and set(_words(error.label)) - _ONLY_AN_ERROR - _TOTAL
    return "uncorrelated", "default" if silent and error.size.any() else "file"


def _leave_out_totals(draft: Draft) -> None:
    """Leave out each total whose parts are given, but for the rows that have no parts."""
    totals = [error for error in draft.errors if _TOTAL & set(_words(error.label))]
    parts = [error for error in draft.errors if not _TOTAL & set(_words(error.label))]
    # A grand total is judged last, since the partial ones are among its parts.
    totals.sort(key=lambda total: _is_grand(total.label))
    for total in totals:
        size = np.abs(total.absolute(draft.value))
        summed = in_quadrature((p for p in parts if _belongs(p, total.label)), draft.value)
        split = (size > 0) & (summed > 0)
        share = np.median(summed[split] / size[split]) if split.any() else 0.0
        if not split.any() or not (_is_grand(total.label) or 0.85 < share < 1.15):
            parts.append(total)
            continue
        if (alone := (size > 0) & ~split).any():
            rest = dataclasses.replace(total, size=np.where(alone, total.size, 0))
            rest.label, rest.source = f"{total.label}, where alone", f"{total.source} alone"
            draft.errors.append(rest)
        total.treatment, total.basis = "ignore", "file"
        total.is_total = _is_grand(total.label)


def _is_grand(label: str) -> bool:
    """Whether a total's label means the sum of all errors, and not of one kind of them."""
    words = set(_words(label)) - _ONLY_AN_ERROR - _TOTAL
    both = any(w.startswith("stat") for w in words) and any(w.startswith("sys") for w in words)
    return both or not words - {"d", "rm", "text", "mathrm"}


def _belongs(part: ErrorColumn, total: str) -> bool:
    """Whether an error is of the kind that the total of this label sums."""
    if _is_grand(total):
        return True
    kind, own = _kind(total), _kind(part.label)
    also = {"correlated": ("normalization", None), "uncorrelated": ("statistical",)}
    return own != "statistical" if kind is None else own in (kind, *also.get(kind, ()))


def read(file: InputFile, options: ReadOptions) -> Draft:
    """Read a HEPData table, folder or archive.

    Correlated errors are shared within a record. Tables that name no record belong to that of their
    folder.
    """
    name, path, blocks = file.name, path_of(file.name).resolve(), tables.blocks_of(file, options)
    blocks = variables.with_means(blocks, options)
    chosen = _choose(_in_tables(blocks, name, options.tables), name, options)
    limits.check("points", sum(len(block.values) for block in chosen), name)
    several = len({block.record for block in chosen}) > 1
    titles = [f"{block.record} {block.table}" if several else block.table for block in chosen]
    parts = [_draft_of(block, name, titles[i], options) for i, block in enumerate(chosen)]
    draft = _joined(parts, titles, options)
    draft.notes[:0] = _left_out(blocks, chosen, name)
    ignored = (each.name for each in blocks if options.header_of(each.name).role == "ignore")
    draft.columns += [(label, "left out") for label in dict.fromkeys(ignored)]
    _take_errors(draft, chosen, path.name if file.files else path.parent.name)
    _leave_out_totals(draft)
    draft.leave_out(lambda label: options.header_of(label).role == "ignore")
    for kind in (
        () if options.tables else draft.kinematics.keys() & {"asymmetry_kind", names.QUANTITY}
    ):
        _refuse_rebinned(draft, kind)
    if draft.process == "ratio" and not options.tables:
        _refuse_rebinned(draft, "ratio")
    return draft


def _in_tables(blocks: list[Block], name: str, wanted: tuple[str, ...]) -> list[Block]:
    """The blocks of the tables that --tables names, by title or by number; all if it names none."""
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
    """Choose the blocks to fit.

    Those that --column names go first, then reduced cross sections, raw ones, asymmetries, and
    published quantities. Ratios of two targets' cross sections come last, unless --process asks for
    them. Inclusive reactions go before charm and beauty.
    """
    blocks = [block for block in blocks if block.values]
    rules = [options.rule_for(block.name) for block in blocks]
    roles = [names.understand(rule.meaning).role if rule else None for rule in rules]
    forced = [block for block, role in zip(blocks, roles, strict=True) if role == "value"]
    free = [block for block, role in zip(blocks, roles, strict=True) if role != "ignore"]
    asymmetries = [(block, named) for block in free if (named := names.asymmetry(block.name))]
    ratios = [block for block in free if variables.reaction_of(block).process == "ratio"]
    known = (
        forced
        or (ratios if options.stated_process == "ratio" else [])
        or [block for block in free if variables.is_fitted_as_printed(block.name)]
        or [block for block in free if names.raw_observable(block.name)]
        # A1 and A2 are derived from A∥ and A⊥, so they count only where those are absent.
        or [block for block, (kind, _) in asymmetries if kind < 2]
        or [block for block, _ in asymmetries]
        or _one_quantity(free)
        or ratios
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


def _one_quantity(blocks: list[Block]) -> list[Block]:
    """The blocks of one published quantity, since a record derives all of its from the same events.

    Single targets go before their ratios, and the proton and deuteron before the neutron. Values
    without errors, such as an assumed R or F2, come last.
    """
    named = [(block, found) for block in blocks if (found := names.quantity(block.name))]
    ranks = [(not any(b.errors), bool(q.flavour), "/" in q.target, q.code) for b, q in named]
    best = min(ranks, default=None)
    targets = [q.target or variables.reaction_of(block).target for block, q in named]
    chosen = [i for i, rank in enumerate(ranks) if rank == best]
    have = {targets[i] for i in chosen}
    is_derived = {"n": {"p", "d"} <= have or "he3" in have, "n/p": "d/p" in have}
    return [named[i][0] for i in chosen if not is_derived.get(targets[i])]


def _nothing_to_fit(blocks: list[Block], name: str) -> Refusal:
    titles = list(dict.fromkeys(block.name for block in blocks))
    others = [title for title in titles if not names.quantity(title)]
    reasons = [
        reason + f", and give --column '{title}=value'" * (reason == names.RATIO.format(title))
        for title in others
        if (reason := names.no_cross_section(title))
    ]
    cure = (
        "Known are reduced cross sections, (1/E) d²σ/dxdy, d²σ by dΩ dE′, dx dQ² or dx dy, the "
        f"asymmetries APAR, APERP, A1 and A2, and {', '.join(names.QUANTITIES[1:])}. To take one "
        "as it is, give --column 'NAME=value' and --process"
    )
    if reasons:
        cure = reasons[0] if len(reasons) == len(titles) else f"{reasons[0]}. {cure}"
    problem = f"{name}: unknown observable ({some(list(map(repr, titles))) or 'none'}). {cure}."
    return Refusal([problem], "HEPData", tuple((title, "left out") for title in titles))


def _draft_of(block: Block, name: str, title: str, options: ReadOptions) -> Draft:
    """The values, kinematics and meaning of one block, without its errors."""
    place, found = f"{name}, {title}", variables.reaction_of(block)
    value = variables.plain_numbers(block.values, f"{place}, {block.name}", block.decimal)
    draft = Draft(name, "HEPData", np.arange(len(value)) + 1, value)
    draft.process, draft.target, draft.flavour = found.process, found.target, found.flavour
    if asymmetry := names.asymmetry(block.name):
        # A name such as A1N comes before the reaction, whose target may be helium-3.
        draft.process, draft.target = "polarized", asymmetry[1] or found.target
        draft.kinematics["asymmetry_kind"] = np.full(len(value), asymmetry[0])
    draft.kinematics["charge"] = np.full(len(value), found.charge)
    if any(map(names.is_muon, found.text.split()[:2])):
        draft.kinematics["lepton_mass"] = np.full(len(value), MUON_MASS)
    # --observable says that a column which --column chose is a cross section all the same.
    if not (options.observable and options.rule_for(block.name)):
        observables.name_quantities(draft, block.name)
    if found.wrong_lepton:
        problem = f"the reaction {found.text!r} names the wrong outgoing lepton for its beam"
        draft.notes.append(f"{name}: {problem}. The beam decides.")
    observables.resolve(draft, names.raw_observable(block.name), block.unit, options, place)
    if (draft.unit is not None or options.scale is None) and options.unit is None:
        draft.factor = draft.factor / 10.0 ** variables.power_of_ten(block.name)
    if (polarization := variables.read(draft, block, place, options)) and not asymmetry:
        observables.unpolarize(draft, found.charge, polarization)
    draft.columns.append((block.name, "value"))
    return draft


def _joined(parts: list[Draft], titles: list[str], options: ReadOptions) -> Draft:
    """One draft with the rows of all blocks, which must share their process and unit."""

    def by_row(values: Sequence[object], kind: type = object) -> np.ndarray:
        return np.repeat(np.array(values, kind), [len(part.value) for part in parts])

    def shared(what: str, stated: list[str | None]) -> str | None:
        if len(kinds := dict.fromkeys(stated)) > 1:
            where = "; ".join(f"{kind} in {titles[stated.index(kind)]}" for kind in kinds)
            raise InputError(f"{name} mixes more than one {what} ({where}). Choose with --tables.")
        return stated[0]

    name, roles = parts[0].name, dict.fromkeys(role for part in parts for role in part.kinematics)
    targets, flavours = by_row([p.target for p in parts]), by_row([p.flavour for p in parts])
    kinds = [REDUCED if p.observables is None else str(p.observables[0]) for p in parts]
    draft = Draft(
        name,
        "HEPData",
        np.concatenate([part.lines for part in parts]),
        np.concatenate([part.value for part in parts]),
        {role: np.concatenate([part.kinematic(role) for part in parts]) for role in roles},
        factor=by_row([part.factor for part in parts], float),
        process=shared("process", [part.process for part in parts]),
        unit=shared("unit", [part.unit for part in parts]),
        observables=None if set(kinds) == {REDUCED} else by_row(kinds, str),
        target=targets if len(set(targets)) > 1 else targets[0] or None,
        flavour=flavours if len(set(flavours)) > 1 else flavours[0],
        polarization=by_row([part.polarization for part in parts], float),
        tables=by_row(titles),
        optional=("lepton_mass", "x", "Q2", "y", "Elab", "sqrts", "charge"),
        columns=list(dict.fromkeys(column for part in parts for column in part.columns)),
        used_options={option for part in parts for option in part.used_options},
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
    )
    if len(set(targets)) > 1 and "target" not in options.constants:
        draft.refuse(targets == "", "no reaction names the target. Choose others with --tables")
    return draft


def _refuse_rebinned(draft: Draft, kind: str) -> None:
    """Records often bin the same events in several ways, which would count them twice.

    The sign of that is two tables of one target and beam whose ranges overlap, and which agree
    in the column ``kind``: in their asymmetry, or in their published quantity. Ratios always do.
    """
    points = pd.DataFrame(
        {**draft.kinematics, "target": draft.target, "table": draft.tables, "ratio": 1}
    )
    axes = points.columns.intersection(["x", "Q2", "W2", "W"])
    what = {names.QUANTITY: "structure function", "ratio": "ratio"}.get(kind, "asymmetry")
    for _, alike in points.groupby([kind, points["target"].fillna("")]):
        for (one, first), (other, second) in itertools.combinations(alike.groupby("table"), 2):
            a, b = first[axes], second[axes]
            apart = (a.min() > b.max()) | (a.max() < b.min())
            beams = [set(each["Elab"].dropna()) for each in (first, second) if "Elab" in each]
            if not apart.any() and not (beams and all(beams) and beams[0].isdisjoint(beams[1])):
                raise InputError(
                    f"{draft.name}: {one} and {other} hold the same {what} and target at the "
                    "same kinematics, and may bin the same events, which would count twice. Name "
                    "the independent tables with --tables."
                )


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
