"""The reader of xFitter's data files.

Such a file is a Fortran namelist, the header, followed by rows of numbers. The header gives the
type and the name of each column, and says what is measured: the reaction, beam and target, and
whether the cross section is reduced. Where it is silent, xFitter's own defaults hold. `parse` also
serves .corr files, which have the same form, and which `matrices` applies.
"""

import contextlib
import io
import math
import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from bayes_sf.data import grid, names, numbers, observables
from bayes_sf.data import text as limits
from bayes_sf.data.draft import Draft, ErrorColumn, Refusal, some
from bayes_sf.data.input_file import SIGNATURES, InputFile
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT, fixed_target_s
from bayes_sf.physics.sizes import nucleus

_END = re.compile(r"(?im)^[^!'\"\n]*?(?:&end\b|/[ \t]*$)")
_PLOT = re.compile(r"(?i)(?:\s|[*!].*\n)*+&plotdesc\b")


_NUCLEI = {1: "p", 2: "d", 56: "fe", 207: "pb", 208: "pb"}
_IN_RATIOS = "n t he3 he li be c n14 o ne al ar ca cu kr ag sn xe w au"
_FLAVOURS = {"charm": "c", "beauty": "b", "bottom": "b"}
_PB_IN_NEUTRINO_AREA = 100
"""1 pb is 100 × 10⁻³⁸ cm²."""


@dataclass(frozen=True)
class Namelist:
    """The header of an xFitter file, with the lines that follow it."""

    file: str
    sha256: str
    entries: dict[str, object]
    """The entries of the header, by their names in lower case."""
    body: list[tuple[int, str]]
    """The numbered lines that follow, without comments."""
    settings: dict[str, str] = field(default_factory=dict)
    """The entries of CInfo and DataInfo, and over them those of the term's TermInfo."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def listed(self, key: str) -> list[object]:
        """The items of an entry, of which there are none if it is absent."""
        value = self.entries.get(key.lower(), [])
        items = list(value) if isinstance(value, list) else [value]
        while items and items[-1] is None:
            items.pop()
        return items

    def words(self, key: str) -> list[str]:
        """The items of an entry as text."""
        return [str(item).strip() for item in self.listed(key)]

    def text(self, key: str) -> str:
        """The items of an entry as one text."""
        return " ".join(self.words(key))

    def setting(self, key: str, default: float = 0.0) -> float:
        """The number that `settings` holds under a key."""
        return numbers.number(self.settings.get(key, default), f"{self.file}, header entry {key!r}")

    def count(self, key: str, least: int = 1) -> int:
        """An entry that must be a whole number."""
        value = self.entries.get(key.lower())
        if not isinstance(value, int) or value < least:
            raise InputError(f"{self.file}: {key} is {value}. Give it as a whole number.")
        limits.check("cells in a table", value, self.file)
        return value

    def table(self, count: int, labels: list[str], key: str) -> tuple[np.ndarray, np.ndarray]:
        """Read the first ``count`` rows, as the entry ``key`` asks. Returns their numbers and
        lines.
        """
        limits.check("points", count, self.file)
        limits.check("cells in a table", count * len(labels), self.file)
        if len(self.body) < count:
            raise InputError(
                f"{self.file}: {key} is {count}, but {len(self.body)} rows follow. The file may "
                "be cut short."
            )
        for number, _ in self.body[count : count + 1]:
            self.warnings.append(
                f"{self.file}: {key} is {count}, so line {number} on was not read."
            )
        lines = np.array([number for number, _ in self.body[:count]])
        return _numbers(self, lines, labels), lines


def parse(file: InputFile) -> Namelist:
    """Split a data file or a .corr file into its header and its lines of numbers."""
    import f90nml

    name, text = file.name, file.text.replace("\xa0", " ")
    group = "Data" if file.format == "xFitter" else file.format
    start = re.search(SIGNATURES[file.format], text)
    end = _END.search(text, start.end()) if start else None
    if start is None or end is None:
        raise InputError(f"{name}: the &{group} header has no &End. The file may be cut short.")
    source = text[start.start() : end.end()]
    limits.check("bytes in an xFitter header", len(source), name)
    # Repeat counts and indices would make the parser allocate whatever they say.
    bare = re.sub(r"'[^'\n]*'|\"[^\"\n]*\"|!.*", "", source)
    sizes = re.findall(r"(?<![0-9])([0-9]+)\s*\*|[(:]\s*[-+]?([0-9]+)", bare)
    limits.check("columns", sum(float(a or b) for a, b in sizes) / 4, name)
    if re.search(r"\([^()]*,", bare):
        raise InputError(f"{name}: the &{group} header has a two-dimensional array. Remove it.")
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            parser = f90nml.Parser()
            parser.global_start_index = 1
            entries = dict(parser.reads(source.replace("−", "-") + "\n")[group.lower()])
    except Exception as error:  # f90nml has no error type of its own
        problem = f"{name}: the &{group} header is not a Fortran namelist. Check it."
        raise InputError(problem) from error
    position = end.end()
    if (plot := _PLOT.match(text, position)) and (close := _END.search(text, plot.end())):
        position = close.end()
    lines = enumerate(grid.lines_of(text[position:], name)[1:], text.count("\n", 0, position) + 2)
    body = [(n, line) for n, line in lines if line.lstrip()[:1] not in ("", "*", "!", "#")]
    # Some files close the header twice.
    while body and body[0][1].strip().lower() == "&end":
        body.pop(0)
    return Namelist(name, file.sha256, entries, body)


def _numbers(header: Namelist, lines: np.ndarray, labels: list[str]) -> np.ndarray:
    """(rows, columns) numbers. As in xFitter, those past the last column are dropped."""
    name, width, body = header.file, len(labels), [line for _, line in header.body[: len(lines)]]
    with contextlib.suppress(ValueError):
        table = np.loadtxt(body, ndmin=2, comments="!")
        if table.shape == (len(body), width) and np.isfinite(table).all():
            return table
    cells = [line.partition("!")[0].replace(",", " ").split() for line in body]
    for line, text, row in zip(lines, body, cells, strict=True):
        # A decimal comma would pass for one more number, and shift the rest.
        if len(row) < width or (len(row) > width and "," in text and "." not in text):
            raise InputError(
                f"{name}, line {line}: {len(row)} numbers where the header has {width} columns. "
                "Make them agree; the format has decimal points only."
            )
        if len(row) != len(cells[0]):
            problem = f"not as many numbers as on line {lines[0]}. Make them agree"
            raise InputError(f"{name}, line {line}: {problem}.")
    flat = grid.RawTable(name, labels, [list(each) for each in zip(*cells, strict=True)], lines)
    values, percent = zip(*(flat.parse(i, ".") for i in range(width)), strict=True)
    if np.any(percent):
        raise InputError(f"{name}: a number ends in %. Use the header's Percent list instead.")
    if surplus := len(cells[0]) - width:
        header.notes.append(f"{name}: dropped {surplus} numbers past the last column of each row.")
    return np.stack(values, axis=1)


def _take_meaning(
    draft: Draft, header: Namelist, column: str, energy: np.ndarray | None, options: ReadOptions
) -> None:
    """Set the draft's process, beam, target and unit from the header.

    ``column`` is the name of the values, and ``energy`` (N,) the beam energy if the file prints
    one.
    """
    reaction = header.text("Reaction")
    if len({"x", "Q2", "y"} & draft.kinematics.keys()) < 2:
        raise InputError(
            f"{draft.name} is not deep-inelastic data: its reaction is {reaction!r}, and its bins "
            "are not x, Q2 and y."
        )
    term, multiple = _expression(header)
    keys = map(names.squeeze, header.words("CInfo"))
    header.settings.update(zip(keys, header.words("DataInfo"), strict=False))
    for info in header.words("TermInfo")[term : term + 1]:
        header.settings.update(re.findall(r"([a-z0-9]+)\s*=\s*([^:;\s]*)", info.lower()))
    quantity = _quantity(draft.name, reaction, column, header, options)
    said = [header.settings.get("type", ""), *reaction.split(), options.constants.get("obs", "")]
    if quantity and not any(names.quantity(str(word)) for word in said):
        raise InputError(
            f"{draft.name}: the column is named {column!r}, but the reaction {reaction!r} makes it "
            f"a cross section. If it is the structure function, give --set 'obs={column}'; "
            "otherwise rename the column."
        )
    words = " ".join([reaction, *header.words("TermSource")[term : term + 1]]).lower()
    for role, key in (("charge", "echarge"), ("sqrts", "sqrt(s)")):
        # Zero is xFitter's default, and stands for none.
        if value := header.setting(key):
            draft.kinematics.setdefault(role, np.full(len(draft.value), value))
    is_ratio = bool(header.setting("ratio") and header.setting("a2"))
    targets = [_target(header, number, is_ratio) for number in "12"]
    draft.target = "/".join(targets) if is_ratio else targets[0]
    flavour = next((short for word, short in _FLAVOURS.items() if word in words), "incl")
    draft.flavour = header.settings.get("flav", flavour).replace("incl", "")
    observables.name_quantities(draft, quantity)
    if quantity and "neutrino" in words:
        draft.process = "neutrino"
    elif "neutrino" in words:
        _neutrino(draft, words, header, energy, options)
    else:
        _charged_lepton(draft, words, header, options)
    if multiple != 1:
        draft.factor = draft.factor / multiple
        draft.notes.append(f"{draft.name}: divided by the factor {multiple:g} of TheorExpr.")


def _target(header: Namelist, number: str, in_ratio: bool) -> str:
    """Name the nucleus of A1 or A2. In a ratio its Z counts too, which tells ³H from ³He."""
    mass, charge = round(header.setting(f"a{number}") or 1), header.setting(f"z{number}", -1)
    known = ((name, nucleus(name)) for name in _IN_RATIOS.split() if in_ratio)
    fitting = (name for name, it in known if it and (it.Z, round(it.A)) == (charge, mass))
    return next(fitting, _NUCLEI.get(mass, f"A={mass}"))


def _expression(header: Namelist) -> tuple[int, float]:
    """Which term TheorExpr holds, and the number that it multiplies that term by."""
    expression, terms = header.text("TheorExpr"), header.words("TermName")
    if not expression:
        return 0, 1.0
    # Around a product that is not a divisor, brackets change nothing.
    bare = expression if re.search(r"/\s*\(", expression) else re.sub(r"[()]", "", expression)
    used, multiple = [], 1.0
    for operator, operand in re.findall(r"([*/])([^*/]*)", f"*{bare}"):
        if (number := numbers.parse_or_nan(operand)[0]) > 0:
            multiple = multiple * number if operator == "*" else multiple / number
        else:
            used.append(operand.strip() if operator == "*" else "")
    is_term = len(used) == 1 and (used[0] in terms or (not terms and used[0].isidentifier()))
    if not is_term or not 0 < multiple < math.inf:
        raise InputError(
            f"{header.file}: TheorExpr is {expression!r}. A ratio, sum or product of terms is not "
            "one cross section. Give a file whose expression is one term, times a number at most."
        )
    return terms.index(used[0]) if terms else 0, multiple


def _quantity(file: str, reaction: str, column: str, header: Namelist, options: ReadOptions) -> str:
    """The name of the published quantity that the file holds; empty for a cross section.

    A ratio whose two targets are not named is refused, and so is whatever is neither.
    """
    kind = header.settings.get("type", "")
    # The words after the beam, as in 'NC e+-p F2'.
    said = [column, kind.upper(), *reaction.split()[1:]]
    named = {name: found.code for name in said if (found := names.quantity(name))}
    if len({*named.values()}) > 1 or (named and kind and kind.upper() not in named):
        both = " and ".join(repr(each) for each in (*named, kind) if each)
        cure = "Make the reaction, the type and the column's name agree"
        raise InputError(f"{file}: the header calls the values {both}. {cure}.")
    is_ratio = _is_ratio(header, options)
    if header.setting("ratio") and not is_ratio:
        raise InputError(f"{file}: the header has no A2. Its entry {names.RATIO.format('ratio')}.")
    for name in said:
        reason = names.no_cross_section(name)
        is_open = "f2" in names.squeeze(name) and "obs" not in options.constants
        is_explained = is_ratio and (named or (reason == names.RATIO.format(name) and not is_open))
        if reason and name not in named and not is_explained:
            raise InputError(f"{file}: {reason}.")
    if not named and kind not in ("", "sigred", "signonred"):
        raise InputError(
            f"{file}: unknown observable {kind!r} for the reaction {reaction!r}. Give the type "
            "sigred or signonred, or a structure function such as F2."
        )
    return next(iter(named), "")


def _is_ratio(header: Namelist, options: ReadOptions) -> bool:
    """Whether the header or --set names two targets, of which the values are the ratio."""
    stated = header.setting("ratio") and header.setting("a2")
    return bool(stated) or "/" in str(options.constants.get("target"))


def _neutrino(
    draft: Draft, words: str, header: Namelist, energy: np.ndarray | None, options: ReadOptions
) -> None:
    """Convert a neutrino's d²σ/dxdy in pb to (1/E) d²σ/dxdy.

    The reaction alone tells ν from ν̄. The entry 'e charge' does not.
    """
    reduced = header.setting("reduced", 1) != 0 and header.settings.get("type") != "signonred"
    if reduced or re.search(r"\bnc\b", words) or not {"x", "Q2", "y"} <= draft.kinematics.keys():
        raise InputError(
            f"{draft.name}: unknown observable for the reaction {words!r}. Give charged-current "
            "d²σ/dxdy in pb with 'reduced' = 0, in bins of x, Q2 and y."
        )
    draft.process = "neutrino"
    anti = re.search(r"anti-?\s?neutrino", words)
    draft.kinematics["charge"] = np.full(len(draft.value), 1.0 if anti else -1.0)
    draft.kinematics.pop("sqrts", None)
    if options.scale is None:
        x, q2, y = (draft.kinematics[key] for key in ("x", "Q2", "y"))
        implied = q2 / (fixed_target_s(1.0) * x * y)
        # A printed energy is better: some files count M² in the s behind their Q².
        if energy is None or not np.allclose(energy, implied, rtol=0.1):
            energy = implied
        draft.factor, draft.unit = _PB_IN_NEUTRINO_AREA / energy, NEUTRINO_UNIT
        draft.notes.append(f"{draft.name}: took Sigma as d²σ/dxdy in pb, and divided it by E.")


def _charged_lepton(draft: Draft, words: str, header: Namelist, options: ReadOptions) -> None:
    """Set the process and unit for a charged lepton. By default nc is reduced, and cc is not."""
    if re.search(r"\bcc\b|discc", words):
        draft.process = "cc"
    elif re.search(r"\bnc\b|disnc|muon", words):
        draft.process = "nc"
    kind = header.settings.get("type")
    reduced = kind == "sigred" if kind else header.setting("reduced", float(draft.process != "cc"))
    if not reduced and not draft.quantity.any() and not _is_ratio(header, options):
        observables.resolve(draft, "dx-dQ2", "pb/GeV2", options, draft.name)
    if polarization := header.setting("epolarity"):
        observables.unpolarize(draft, header.setting("echarge") or math.nan, polarization)


def read(file: InputFile, options: ReadOptions) -> Draft:
    """Read an xFitter data file, with its present header or the older one."""
    name, header = file.name, parse(file)
    older = "columntype" not in header.entries and "binname" in header.entries
    kinds, labels, unscaled = _older_columns(header) if older else (*_columns(header), 0)
    values, lines = header.table(header.count("NData"), labels, "NData")
    notes = header.notes
    if "flag" in kinds:
        on = values[:, kinds.index("flag")] != 0
        if not on.all():
            notes.append(f"{name}: Flag is 0 on lines {some(list(map(str, lines[~on])))}; skipped.")
        values, lines = values[on], lines[on]
    draft = Draft(name, "xFitter", lines, values[:, kinds.index("sigma")], notes=notes)
    draft.title, draft.warnings = header.text("Name"), header.warnings
    roles = [options.header_of(label, labels).role for label in labels]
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
        _take_meaning(draft, header, labels[kinds.index("sigma")], energy, options)
        _take_errors(draft, header, errors, unscaled)
    except InputError as error:
        raise Refusal([str(error)], draft.format, draft.roles) from None
    draft.leave_out(lambda label: options.header_of(label, labels).role == "ignore")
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


def _percent(header: Namelist, count: int) -> list[bool]:
    """Whether each of the errors is in percent. A short list is continued if it is uniform."""
    flags = header.listed("Percent")
    if not all(isinstance(flag, bool) for flag in flags):
        raise InputError(f"{header.file}: Percent must list true or false for each Error column.")
    if len(flags) < count:
        short = f"{header.file}: Percent has {len(flags)} entries for {count} Error columns"
        if len(set(flags)) != 1:
            raise InputError(f"{short}. Give one for each.")
        header.notes.append(f"{short}; the rest were taken to be like them.")
    return list(map(bool, flags + flags[:1] * count))[:count]


def _take_errors(
    draft: Draft, header: Namelist, columns: list[tuple[str, np.ndarray]], unscaled: int
) -> None:
    """Add the Error columns to the draft. A pair ``NAME+`` and ``NAME-`` gives half its difference.

    The first ``unscaled`` columns have no entry in SystScales.
    """
    limits.check("sources", len(columns) / 2, draft.name)
    percent = _percent(header, len(columns))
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
        note = f"{draft.name}: took half the difference of each + and - pair of errors."
        draft.notes.append(note)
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
