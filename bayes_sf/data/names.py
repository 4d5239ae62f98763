"""What the names of columns, observables, beams and targets mean, however they are spelled.

All readers ask here, so a spelling that one format knows serves the others too. A name is first put
through `squeeze`, which removes case, spaces and TeX, and is then looked up among the spellings of
each role. A role is what a column is for, such as ``Q2``, ``value`` or ``stat``.
"""

import math
import re
import unicodedata
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from bayes_sf.physics.sizes import nucleus

KINEMATICS = {
    "x": "x xbj xb bjorkenx",
    "Q2": "q2 qq qsq qsquared",
    "y": "y inelasticity",
    "W2": "w2 wsq wsquared",
    "Elab": "elab e ebeam beamenergy enu e(p=1) plab",
    "sqrts": "sqrts sqrt(s) √s rs",
    "charge": "charge leptoncharge echarge beamcharge",
    "lepton_mass": "leptonmass",
    "helicity": "helicity",
    "spin": "spin",
    "transverse": "transverse",
    "unpolarized": "unpolarized unpolarised",
    "exposure": "exposure",
    "massless": "massless",
    "asymmetry_kind": "asymmetrykind",
}
AUXILIARY = {
    "Eprime": "e' e′ e’ eprime escat eout e(p=3)",
    "theta": "theta θ angle thetae thetalab theta(p=3) theta(rf=lab)",
    "epsilon": "epsilon eps ε",
    "nu": "nu ν",
    "W": "w",
}
"""Kinematics that serve to find or check x, Q² and y, and are not kept among the points."""
_OTHERS = {
    "value": "value",
    "reduced": "sigmar sigr sigmared sigred σr σred reducedcrosssection",
    "sigma": "sigma sig σ xsec crosssection",
    "asymmetry": "asymmetry",
    "counts": "counts events",
    "error": "error err uncertainty dsigma dsig sigmaerr valueerr",
    "stat": "stat staterr staterror dstat uncor uncorr",
    "syst": "sys syst syserr systerr syserror systerror dsys dsyst",
    "total": "tot total toterr totalerror",
    "target": "target",
    "obs": "obs observable",
    "current": "current curent",
    "beam": "leptonbeam beam lepton",
    "unit": "unit units",
    "ignore": "ignore",
}
ROLES = {**KINEMATICS, **AUXILIARY, **_OTHERS}
_ASYMMETRIES = (
    "apa apar apara aparallel along alongitudinal a∥ a‖ a||",
    "ape aperp aperpendicular atrans atransverse a⊥ a⟂",
    "a1",
    "a2",
)
ASYMMETRIES = {word: float(n) for n, words in enumerate(_ASYMMETRIES) for word in words.split()}
"""Each spelling, with its number in the column ``asymmetry_kind``."""
ASYMMETRY_NAMES = ("Apa", "Ape", "A1", "A2")
"""The words of a column obs, by their number in the column ``asymmetry_kind``."""
VALUES = ("value", "reduced", "sigma", "asymmetry", "counts")
"""The roles of columns that may be fitted. The first of them that a table has is."""
ERRORS = ("uncorrelated", "correlated", "error", "stat", "syst", "total")
UNSUFFIXED_ERRORS = ERRORS[2:]
NAMED = (*ERRORS, "coefficient", "factor")
"""The roles that several columns may have, each under a name of its own."""
_ERROR = r"(?:err(?:or)?s?|unc(?:ert(?:ainty)?)?|d|δ|delta)"
_KINDS = {
    "stat": re.compile(rf"{_ERROR}?(?:stat(?:istical)?|uncorr?(?:elated)?){_ERROR}?"),
    "syst": re.compile(rf"{_ERROR}?syst?(?:ematic)?{_ERROR}?"),
    "total": re.compile(rf"{_ERROR}?tot(?:al)?{_ERROR}?"),
    "error": re.compile(_ERROR),
}
"""What is left of an error's name without that of the value, as of ``A1(stat)`` or ``dA1``."""
_BY_SPELLING = {word: role for role, words in ROLES.items() for word in words.split()}
_SUFFIXES = {"_u": "uncorrelated", "_c": "correlated", "_f": "factor"}
_UNIT = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))")

_MEAN = re.compile(
    r"(?:<|⟨|〈|langle)(.+)(?:>|⟩|〉|rangle)|(?:mean|average|avg?|ave)\(?(.+?)\)?"
    r"|(.+?)\(?(?:mean|average|avg?|ave)\)?|(?:overline|bar)(x|y|q2|w2?)"
)
_ASYMMETRY = re.compile(rf"({'|'.join(map(re.escape, ASYMMETRIES))})\(?([pdn]|he3|3he)?\)?")

_DIFFERENTIALS = {
    "dOmega-dE": r"d(?:omega|ω)d(?:e['′’]?|eprime|p|nu|ν)|d(?:e['′’]?|eprime|p|nu|ν)d(?:omega|ω)",
    "dx-dQ2": r"dxdq2|dq2dx",
    "dx-dy": r"dxdy|dydx",
}
_STRUCTURE_FUNCTION = re.compile(r"(?:2?x)?(?:f[123l]|g[12])(?:[pdn]|cc?|bb?|em|\(.*\))?|r")
_TARGETS = {
    "p": "proton h hydrogen",
    "d": "deuteron deuterium deut",
    "n": "neutron",
    "he3": "3he helium3 helium-3 he-3",
    "fe": "iron",
    "pb": "lead",
}


RATIO = (
    "{!r} makes the values ratios, but does not say of what. For ratios of cross sections, name "
    "the two targets as in --set target=Fe/D (for ratios of F2, add --set obs=F2)"
)


class Header(NamedTuple):
    """What the name of a column says."""

    role: str | None
    """A key of `ROLES`, or ``uncorrelated``, ``correlated``, ``factor`` or ``coefficient``."""
    name: str
    """Without decoration, unit and suffix."""
    unit: str
    percent: bool


def squeeze(text: str) -> str:
    """Put a name in lower case, without spaces, TeX markup, underscores, stars and carets."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    return re.sub(r"\\(?:rm|mathrm|text)\b|[\s\\${}_*^]", "", text)


def matches(label: str, pattern: str) -> bool:
    """Whether a name is the given one, or fits it as a pattern with * and ?."""
    label, pattern = label.strip().lower(), pattern.lower()
    spellings = (label, label.strip("%*"))
    return pattern in spellings or any(fnmatchcase(text, pattern) for text in spellings)


def is_column(label: str, pattern: str) -> bool:
    """Whether --column's pattern is this column's name, however spelled, or fits it as a glob."""
    spellings = (squeeze(label), squeeze(understand(label).name))
    return squeeze(pattern) in spellings or matches(label, pattern)


@lru_cache(maxsize=4096)
def understand(header: str) -> Header:
    """Read a column's name by the CJ/JAM convention."""
    name, unit = header.strip(), ""
    whole = squeeze(name) in _BY_SPELLING or raw_observable(name) or mean_of(name)
    if not whole and (match := _UNIT.fullmatch(name[:200])):
        name, unit = match[1], (match[2] or match[3] or "").strip()
    percent = "%" in name or unit.lower() in ("%", "percent", "pct")
    name, unit = re.sub(r"[%*]", "", name).strip(), "" if percent and "%" not in name else unit
    unit = "" if unit == "%" else unit
    if name.lower().startswith("coef_"):
        return Header("coefficient", name[5:], unit, percent)
    # x_F is Feynman's x, not a factor.
    if name[-2:].lower() in _SUFFIXES and name.lower() != "x_f":
        return Header(_SUFFIXES[name[-2:].lower()], name[:-2], unit, percent)
    role = "sigma" if raw_observable(name) else _BY_SPELLING.get(squeeze(name))
    return Header(role, name, unit, percent)


def error_kind(words: str) -> str | None:
    """Whether some words name a ``stat``, ``syst`` or ``total`` error, or just an ``error``; else
    None.
    """
    key = re.sub(r"[()\[\].,%±-]", "", squeeze(words[:200]))
    return next((kind for kind, spelling in _KINDS.items() if spelling.fullmatch(key)), None)


def mean_of(name: str) -> str | None:
    """The kinematic variable whose mean in a bin is named, as by ``<x>`` or ``MEAN(NAME=X)``."""
    match = _MEAN.fullmatch(re.sub(r"name=|left|right", "", squeeze(name[:200])))
    role = _BY_SPELLING.get(match[match.lastindex or 0]) if match else None
    return role if role in KINEMATICS or role in AUXILIARY else None


def asymmetry(name: str) -> tuple[float, str] | None:
    """The number in `ASYMMETRIES` of a name such as ``A_perp`` or ``A1n``, and any target in it."""
    match = _ASYMMETRY.fullmatch(squeeze(name[:200]))
    return (ASYMMETRIES[match[1]], target(match[2] or "")) if match else None


def formula(name: str) -> str:
    """Squeeze a name and drop its brackets, so that ``D2(SIG)/D(X)`` and ``d²sig/dx`` agree."""
    return re.sub(r"\(p=[0-9]\)|[()]", "", squeeze(name))


def raw_observable(name: str) -> str | None:
    """The raw cross section that a name such as ``d2sigma/dxdy`` or ``dx-dy`` spells out."""
    key = re.sub(r"[/-]", "", formula(name[:200]))
    for observable, differentials in _DIFFERENTIALS.items():
        if re.fullmatch(rf"(?:d2?(?:sig|sigma|σ))?(?:{differentials})", key):
            return observable
    return "dOmega" if re.fullmatch(r"d(?:sig|sigma|σ)d(?:omega|ω)|domega", key) else None


def no_cross_section(name: str) -> str | None:
    """Why a name that is no `quantity` cannot be fitted, if it is a ratio or another function."""
    key = squeeze(name[:200])
    quotient = re.fullmatch(r"(?:sig|σ|f2).*/\(?(?:sig|σ|f2).*|[a-z]{1,2}/[a-z]{1,2}", key)
    if quotient or re.search(r"(?<![a-z])ratio", name.lower()):
        return RATIO.format(name)
    if _STRUCTURE_FUNCTION.fullmatch(key):
        return (
            f"{name!r} is a structure function, but none of {', '.join(QUANTITIES[1:])}. Give one "
            "of those, or the experiment's cross sections"
        )
    return None


def target(name: str) -> str:
    """The short name of a target, such as ``p`` for hydrogen or ``fe/d`` for Fe/D."""
    key = squeeze(name)
    if "/" in key:
        return "/".join(map(target, key.split("/")))
    if flavoured := re.fullmatch(r"(.*)\(flavour(.+)\)", key):
        return with_flavour(target(flavoured[1]), flavoured[2])
    return next((short for short, words in _TARGETS.items() if key in words.split()), key)


def with_flavour(target: str | None, flavour: str) -> str:
    """Label a target with charm or beauty, which have their own functions and so count apart."""
    return f"{target or ''} (flavour {flavour})".strip() if flavour else target or ""


def is_neutrino(beam: str) -> bool:
    """Whether a particle's name is that of a neutrino or an antineutrino."""
    return re.match(r"(anti-?)?(nu|neutrino|ν)", squeeze(beam)) is not None


def is_muon(beam: str) -> bool:
    """Whether a lepton's name is that of a muon, of either charge."""
    return squeeze(beam).startswith(("mu", "μ"))


def beam_charge(name: str) -> float | None:
    """The charge ±1 of a lepton beam; for neutrinos, that of the outgoing lepton.

    It is NaN for a name without a sign, such as ``mu``, and None for a word that names no lepton.
    """
    key = squeeze(name)
    if re.fullmatch(r"(nu|neutrino|ν)(e|mu|μ)?", key):
        return -1.0
    if re.fullmatch(r"nu(e|mu)?bar|nubar(e|mu)|anti-?(nu|neutrino|ν)(e|mu|μ)?", key):
        return 1.0
    if key in ("", "none", "both", "nan", "e+-", "e±", "mu+-", "mu±"):
        return math.nan
    key = {"electron": "e-", "positron": "e+", "muon": "mu"}.get(key, key)
    if match := re.fullmatch(r"(?:e|mu|μ|)(\+|plus|positive)?(-|minus|negative)?", key):
        return 1.0 if match[1] else -1.0 if match[2] else math.nan
    return None


def without_folders(labels: list[str]) -> list[str]:
    """Shorten the path in each label such as ``norm (data/a.csv)``, if the labels stay distinct."""
    short = [re.sub(r"\([^()]*[/\\]([^/\\()]+)\)", r"(\1)", label) for label in labels]
    return short if len(set(short)) == len(set(labels)) else labels


QUANTITY = "quantity"
"""The column of the points that says which published quantity each is, by its place below."""
QUANTITIES = ("", "F2", "FL", "R", "xF3", "g1", "g2", "g1/F1")
"""A cross section or an asymmetry has 0. Data without any published quantity lack the column."""
F2, R, G1 = map(QUANTITIES.index, ("F2", "R", "g1"))
"""The quantities from `G1` on are those of a polarized target."""

_FUNCTION = re.compile(r"(f2|fl|r|xf3|g1|g2|f1)(.*)")
_TAGS = {"c": "c cc ccbar cbarc charm", "b": "b bb bbbar bbarb beauty bottom"}


class Quantity(NamedTuple):
    """What the name of a published quantity says."""

    code: int
    """Its place in `QUANTITIES`."""
    target: str = ""
    flavour: str = ""


@lru_cache(maxsize=4096)
def quantity(name: str) -> Quantity | None:
    """Read a name such as ``F2``, ``g1p``, ``g1/F1``, ``F2d/F2p`` or ``F2(charm)``."""
    key = re.sub(r"\(x(?:,q2)?\)|\[1?\]|\b(?:q|c|name)=|[()]", "", squeeze(name[:200]))
    key = re.sub(r"^g1(?:over)?f1", "g1/f1", re.sub(r"^(sig|sigma|σ)l/\1t$", "r", key))
    parts = [match for part in key.split("/") if (match := _FUNCTION.fullmatch(part))]
    if len(parts) != key.count("/") + 1 or len(parts) > 2:
        return None
    heads, tails = [part[1] for part in parts], [target(part[2]) for part in parts]
    codes = {each.lower(): code for code, each in enumerate(QUANTITIES)}
    # Alone, F2c is of charm. In a ratio it is of carbon. Rc is more often a radiative correction.
    for flavour, words in _TAGS.items():
        if heads in (["f2"], ["fl"]) and tails[0] in words.split():
            return Quantity(codes[heads[0]], flavour=flavour)
    light = ("", "p", "d", "n", "he3", "em")
    if not all(tail in light or (heads[0] == "f2" and nucleus(tail)) for tail in tails):
        return None
    tails = [tail for tail in tails if tail not in ("", "em")]
    if len(heads) == 2 and heads[0] == heads[1] and heads[0] in codes and len(set(tails)) == 2:
        return Quantity(codes[heads[0]], "/".join(tails))
    code = codes.get("/".join(heads))
    return Quantity(code, "".join(set(tails))) if code and len(set(tails)) < 2 else None
