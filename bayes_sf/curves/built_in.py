"""The functions that a word names, such as R1998 or pdf, for --assume, --reference and --truth."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayes_sf.curves import parton_curves
from bayes_sf.curves.tables import Curve, kinematics
from bayes_sf.errors import InputError, choose
from bayes_sf.physics import world_fits
from bayes_sf.physics.kinematics import Column, Columns, gamma2
from bayes_sf.physics.partons import PartonSet
from bayes_sf.remarks import SILENCE, Remarks, note, warning

Formula = Callable[[Column, Column], Column]
"""Of x and Q²."""


class BuiltIn(NamedTuple):
    word: str
    function: str
    """What it gives, such as R."""
    value: Curve
    error: Curve
    """One standard deviation, fully correlated between the points."""
    remarks: Callable[[Columns], Remarks]
    """What there is to say about using it at these points."""
    published: bool = True
    """Whether the error is a published fit's, and so says something about the shape too."""


class _Range(NamedTuple):
    x: tuple[float, float]
    q2: tuple[float, float]
    frozen_below: float


def _outside(word: str, valid: _Range) -> Callable[[Columns], Remarks]:
    def remarks(at: Columns) -> Remarks:
        x, q2 = map(np.asarray, kinematics(word, at))
        beyond = {
            f"x>={valid.x[0]:g}": x < valid.x[0],
            f"x<={valid.x[1]:g}": x > valid.x[1],
            f"Q2>={valid.q2[0]:g}": q2 < valid.q2[0],
            f"Q2<={valid.q2[1]:g}": q2 > valid.q2[1],
        }
        outside, frozen = np.any(list(beyond.values()), axis=0), q2 < valid.frozen_below
        if not outside.any():
            return SILENCE
        treatment = ["extrapolated"] if (outside & ~frozen).any() else []
        treatment += [f"frozen below Q² = {valid.frozen_below:g}"] if frozen.any() else []
        cuts = " ".join(f"--select '{cut}'" for cut, failed in beyond.items() if failed.any())
        return warning(
            f"{outside.sum()} of {len(x)} points lie outside the range of {word}, which is "
            f"{' and '.join(treatment)} there. To leave them out, give {cuts}."
        )

    return remarks


def _r(word: str, value: Formula, error: Formula, valid: _Range) -> BuiltIn:
    return BuiltIn(
        word,
        "R",
        lambda at: value(*kinematics(word, at)),
        lambda at: error(*kinematics(word, at)),
        _outside(word, valid),
    )


def _f2(word: str, fits: Mapping[str, world_fits.F2Fit], valid: _Range) -> BuiltIn:
    def by_target(proton: Formula, deuteron: Formula) -> Curve:
        def curve(at: Columns) -> Column:
            of_proton, of_deuteron = _shares(word, at)
            x, q2 = kinematics(word, at)
            return of_proton * proton(x, q2) + of_deuteron * deuteron(x, q2)

        return curve

    p, d = fits["p"], fits["d"]
    value, error = by_target(p.value, d.value), by_target(p.error, d.error)
    return BuiltIn(word, "F2", value, error, _outside(word, valid))


def _shares(word: str, at: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the proton's and the deuteron's F2 at each point: F2ⁿ = 2 F2ᵈ − F2ᵖ."""
    if "target" not in at:
        raise InputError(f"{word} needs the target. Give --set target=p, or d or n.")
    target = np.asarray(at["target"], str)
    if other := set(np.unique(target)) - {"p", "d", "n"}:
        raise InputError(
            f"{word} gives F2 of p, d and n, but the target is {min(other)}. Give its F2 as a "
            "table or as FILE.py."
        )
    neutron = target == "n"
    return (target == "p") - 1.0 * neutron, (target == "d") + 2.0 * neutron


_R_FROZEN, _F2_FROZEN = world_fits.R_FROZEN_BELOW, world_fits.F2_FROZEN_BELOW
FITS = {
    fit.word.lower(): fit
    for fit in (
        _r(
            "R1990",
            world_fits.r1990,
            world_fits.r1990_error,
            _Range((0, 1), (_R_FROZEN, np.inf), _R_FROZEN),
        ),
        _r(
            "R1998",
            world_fits.r1998,
            world_fits.r1998_error,
            _Range((0.005, 0.86), (0.5, 130), _R_FROZEN),
        ),
        _f2("NMC95", world_fits.NMC95, _Range((0.006, 0.9), (0.5, 75), _F2_FROZEN)),
        _f2("SMC98", world_fits.SMC98, _Range((3.5e-5, 0.85), (0.2, 5000), _F2_FROZEN)),
    )
}
PDF = "pdf"


def is_word(source: object) -> bool:
    """A file of that name comes first."""
    return isinstance(source, str) and source.lower() in (*FITS, PDF) and not Path(source).is_file()


def look_up(word: str, name: str, process: str = "nc", pdf: PartonSet | None = None) -> BuiltIn:
    """The function ``name`` of a process, as the word gives it."""
    if word.lower() == PDF:
        return _from_partons(name, process, pdf)
    fit = FITS[word.lower()]
    if fit.function.lower() != name.lower():
        raise InputError(
            f"{fit.word} is a fit of {fit.function}, not of {name}. "
            f"Write {fit.function}={fit.word}."
        )
    if process == "neutrino" and fit.function == "F2":
        doubt = warning(
            f"{fit.word} is the F2 of charged leptons, about 5/18 of that of neutrinos. Give pdf "
            "in its place."
        )
        return fit._replace(remarks=lambda at: fit.remarks(at) + doubt)
    return fit


def _functions_of_partons(process: str) -> tuple[str, ...]:
    if process not in parton_curves.FUNCTIONS:
        raise InputError(
            f"pdf gives the functions of nc, cc and neutrino, not those of {process}. Give a table "
            "or FILE.py."
        )
    return parton_curves.FUNCTIONS[process]


def _from_partons(name: str, process: str, given: PartonSet | None) -> BuiltIn:
    if name == "R":
        raise InputError("R is zero at leading order, so pdf has none. Give R=R1998 or R=R1990.")
    name = choose(name, _functions_of_partons(process), "function of pdf")
    pdf = parton_curves.required(given, "The word pdf")

    def remarks(at: Columns) -> Remarks:
        if name in ("FL", "WL"):
            return note(f"{name} is zero at leading order.")
        of_set = parton_curves.remarks_on_set(pdf, at, serious=name != "dxF3")
        return of_set + parton_curves.remarks_on_target(process, at)

    value, error = (
        curve(pdf, process, name) for curve in (parton_curves.value, parton_curves.error)
    )
    return BuiltIn(f"{pdf.name} at leading order", name, value, error, remarks, published=False)


def named_in(source: object, process: str, pdf: PartonSet | None) -> dict[str, BuiltIn] | None:
    """By function, what ``NMC95,R1998``, ``F2=NMC95,R=R1998`` or such a dict names, or None.

    A bare ``pdf`` gives every function that nothing else does.
    """
    if isinstance(source, str) and not Path(source).is_file():
        entries = [tuple(map(str.strip, part.rpartition("=")[::2])) for part in source.split(",")]
    elif isinstance(source, dict) and source:
        entries = list(source.items())
    else:
        return None
    if not all(is_word(word) for _, word in entries):
        return None
    single = [(name, word) for name, word in entries if name or word.lower() != PDF]
    fits = [look_up(w, name or FITS[w.lower()].function, process, pdf) for name, w in single]
    named = {fit.function: fit for fit in fits}
    if len(named) < len(fits) or {"R", "FL"} <= named.keys():
        raise InputError(f"{source} names one function twice (R fixes FL). Keep one of them.")
    rest = _functions_of_partons(process) if len(single) < len(entries) else ()
    given = {*named, *(["FL"] if "R" in named else [])}
    return named | {name: look_up(PDF, name, process, pdf) for name in rest if name not in given}


def longitudinal(f2: Column | float, r: Column, at: Columns) -> Column:
    """FL = (1 + γ²) F2 R / (1 + R)."""
    return (1 + gamma2(at["x"], at["Q2"])) * f2 * r / (1 + r)


def with_longitudinal(values: Mapping[str, Column], at: Columns) -> dict[str, Column]:
    """The same functions, with FL in place of R."""
    functions = {name: column for name, column in values.items() if name != "R"}
    if "R" in values:
        if "F2" not in values:
            raise InputError("R gives FL only together with F2. Name both, as in NMC95,R1998.")
        functions["FL"] = longitudinal(values["F2"], values["R"], at)
    return functions
