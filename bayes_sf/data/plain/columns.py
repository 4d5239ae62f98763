"""The role of each column of a plain table, from its name and the options.

`names.understand` reads one name by itself. `arrange` adds what only the whole header tells: which
of several cross sections is fitted, that ``dA1`` is the error of ``A1``, and that ``total`` is not
one more error. No number is looked at here. Where only the numbers can decide, `unused` does.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bayes_sf.data import names
from bayes_sf.data.draft import some
from bayes_sf.data.names import (
    ERRORS,
    NAMED,
    UNSUFFIXED_ERRORS,
    VALUES,
    Header,
    error_kind,
    squeeze,
)
from bayes_sf.data.options import ReadOptions

TEXT = ("target", "obs", "current", "beam", "unit")
"""The roles of columns that hold words."""
_LIKE_A_VALUE = re.compile(r"(?i)sig|σ|xs|cross|asym|yield|^(?:cs|data|val|ratio)$")


class Roles(NamedTuple):
    """The roles of the columns of one table, and the problems with them."""

    headers: list[Header]
    """What each column is, whether it is in use or not."""
    used: dict[int, Header]
    """The columns in use, by position."""
    value: int | None
    """The position of the column that is fitted."""
    displaced: bool
    """Whether --column chose the value over the one that the table's other columns describe."""
    problems: list[str]
    doubtful: list[int]
    """Columns named just "error" beside other errors, which only their numbers can settle."""

    @property
    def roles(self) -> set[str | None]:
        """The roles of the columns in use."""
        return {header.role for header in self.used.values()}


def arrange(file: str, labels: list[str], options: ReadOptions) -> Roles:
    """Give each of the columns with these ``labels`` its role, and choose those to use."""
    headers = [options.header_of(label, labels) for label in labels]
    unruled = [i for i, label in enumerate(labels) if not options.rule_for(label, labels)]
    _name_means(headers, unruled)
    _name_values(labels, headers, unruled)
    for i, label in enumerate(labels):
        # Alone, Ep may be a collider's proton beam.
        if squeeze(label) == "ep" and not headers[i].role and _has(headers, "theta"):
            headers[i] = headers[i]._replace(role="Eprime")
        if i in unruled and is_final(label, labels):
            headers[i] = Header(None, label, "", False)
        is_norm = headers[i].percent and headers[i].name.lower() == "norm"
        if is_norm and not headers[i].role and sum(h.name.lower() == "norm" for h in headers) == 1:
            headers[i] = headers[i]._replace(role="correlated")
    candidates = [i for i, header in enumerate(headers) if header.role in VALUES]
    chosen = [i for i in candidates if options.rule_for(labels[i], labels)]
    best = min((VALUES.index(str(headers[i].role)) for i in chosen or candidates), default=0)
    values = [i for i in chosen or candidates if headers[i].role == VALUES[best]]
    others = [i for i in candidates if i not in values]
    if values:
        _name_errors(labels, headers, [i for i in unruled if not headers[i].role], values[0])
    printed = {names.understand(label).role for i, label in enumerate(labels) if i not in chosen}
    displaced = bool(chosen and printed.intersection(VALUES[:2]))
    used = {i: h for i, h in enumerate(headers) if h.role not in (None, "ignore")}
    used = {i: header for i, header in used.items() if i not in others}
    used = _without_sums(used, beside_raw=any(headers[i].role == "sigma" for i in others))
    used |= _treated(labels, headers, used, options)
    beside_others = _has(list(used.values()), "uncorrelated", "stat", "syst")
    doubtful = [i for i, header in used.items() if header.role == "error" and beside_others]
    used = {i: used[i] for i in sorted(used) if i not in doubtful}
    used, problems = _without_repeats(file, labels, used)
    if not values:
        problems.insert(0, _no_value(file, labels))
    return Roles(headers, used, values[0] if values else None, displaced, problems, doubtful)


def is_final(label: str, labels: Sequence[str]) -> bool:
    """Whether a name such as ``t_f`` stands beside ``t_i``. It then means final, not factor."""
    return label.endswith("_f") and f"{label[:-1]}i" in labels


def _name_means(headers: list[Header], free: list[int]) -> None:
    """Take a bin's mean, such as ``<x>``, as x, unless the table has a column x as well.

    ``free`` lists the columns that --column does not name, here and below.
    """
    taken = {header.role for header in headers}
    for i in free:
        if not headers[i].role and (role := names.mean_of(headers[i].name)) not in taken:
            headers[i] = headers[i]._replace(role=role)


def _name_values(labels: list[str], headers: list[Header], free: list[int]) -> None:
    """Take an asymmetry such as ``A1`` as the value if no other column is one, or else an ``F2``.

    Tables of cross sections often list F2 or R too, so those are not taken beside any column that
    may be a cross section.

    The brackets of ``sigma(stat)`` and ``stat(A1)`` hold no unit, so such names are first made
    whole again.
    """
    named = {names.formula(label) for label in labels} - {""}
    for i in free:
        role, _, unit, percent = headers[i]
        names_its_value = role in UNSUFFIXED_ERRORS and names.formula(unit) in named
        if names_its_value or (role in VALUES and error_kind(unit)):
            headers[i] = Header(None, labels[i].replace("%", "").strip(), "", percent)
    if not _has(headers, *VALUES):
        for i in (i for i in free if names.asymmetry(labels[i]) and not headers[i].role):
            headers[i] = Header("asymmetry", labels[i], "", False)
    unnamed = [i for i in free if not headers[i].role]
    published = [i for i in unnamed if names.quantity(labels[i])]
    rivals = any(_LIKE_A_VALUE.search(labels[i]) for i in unnamed if i not in published)
    if not _has(headers, *VALUES) and len(published) == 1 and not rivals:
        headers[published[0]] = Header("value", labels[published[0]], "", False)


def _name_errors(labels: list[str], headers: list[Header], free: list[int], value: int) -> None:
    """Take ``A1(stat)``, ``sigma_syst`` and ``stat. err.`` as errors, unless plainer ones exist."""
    taken = {header.role for header in headers}
    owners = [names.formula(name) for name in (labels[value], names.understand(labels[value]).name)]
    for i in free:
        whole = Header(None, labels[i].replace("%", "").strip(), "", headers[i].percent)
        for header in (whole, headers[i]):
            key = names.formula(header.name)
            kinds = [error_kind(key.replace(owner, "", 1)) for owner in owners if owner in key]
            kinds += [bare for bare in [error_kind(key)] if bare != "error"]
            if kind := next(filter(None, kinds), None):
                rivals = {"stat": {"uncorrelated"}, "error": {"uncorrelated", *UNSUFFIXED_ERRORS}}
                if not taken & {kind, "error", *rivals.get(kind, ())}:
                    headers[i] = header._replace(role=kind)
                break


def _has(headers: Sequence[Header], *roles: str) -> bool:
    return any(header.role in roles for header in headers)


def _without_sums(used: dict[int, Header], beside_raw: bool) -> dict[int, Header]:
    """Set aside the errors that others may hold, and that of an unused raw column."""
    if beside_raw:
        used = {i: h for i, h in used.items() if h.role != "error" or "sig" not in h.name.lower()}
    headers = list(used.values())
    dropped = {"syst"} if _has(headers, "uncorrelated") else set()
    if _has(headers, *ERRORS[:-1]):
        dropped.add("total")
    return {i: header for i, header in used.items() if header.role not in dropped}


def _treated(
    labels: list[str], headers: list[Header], used: dict[int, Header], options: ReadOptions
) -> dict[int, Header]:
    """The unused columns that --treat makes errors of, by a pattern that fits no error in use."""
    errors = [(labels[i], header.name) for i, header in used.items() if header.role in ERRORS]
    promoted = {}
    for rule in options.treat:
        if any(names.matches(name, rule.pattern) for both in errors for name in both):
            continue
        role = "uncorrelated" if rule.meaning == "uncorrelated" else "correlated"
        for i, header in enumerate(headers):
            unused = i not in used and header.role in (None, "syst", "total") and labels[i]
            if unused and names.matches(labels[i], rule.pattern):
                promoted[i] = header._replace(role=role)
    return promoted


def _without_repeats(
    file: str, labels: list[str], used: dict[int, Header]
) -> tuple[dict[int, Header], list[str]]:
    """Keep the first of the columns that mean the same, and list the others as problems."""
    distinct: dict[int, Header] = {}
    seen: dict[tuple[str | None, str], int] = {}
    problems = []
    for i, header in used.items():
        name = squeeze(header.name) if header.role in NAMED else ""
        first = seen.setdefault((header.role, name), i)
        if first == i or header.role in TEXT:
            distinct[i] = header
        elif names.asymmetry(labels[i]) and names.asymmetry(labels[first]):
            problems.append(
                f"{file}: {labels[first]!r} and {labels[i]!r} are both asymmetries. Choose one "
                f"with --column '{labels[first]}=value', or name each one's errors after it, as "
                f"in '{labels[first]}(stat)'."
            )
        elif header.role not in (*names.AUXILIARY, "W2"):
            problems.append(
                f"{file}: columns {first + 1} ({labels[first]!r}) and {i + 1} ({labels[i]!r}) "
                "mean the same. Rename or remove one."
            )
    return distinct, problems


def _no_value(file: str, labels: list[str]) -> str:
    found = f"{file}: no column 'value' among {some([label for label in labels if label], 20)}."
    if published := [label for label in labels if names.quantity(label)]:
        return (
            f"{found} Several could be it, and the errors belong to one. Choose, as in --column "
            f"'{published[0]}=value'."
        )
    for label in labels:
        if reason := names.no_cross_section(names.understand(label).name):
            return f"{found} {reason}, and name their column with --column NAME=value."
    return f"{found} Name the cross section's column with --column NAME=value."
