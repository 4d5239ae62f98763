"""The process ``neutrino``, with its steps.

Neutrino scattering, with its corrections.

Charged-current scattering of neutrinos on an isoscalar target.

From a neutrino cross section as measured to that of an isoscalar nucleon without radiation.

``points`` has x, Q2, y and charge, and ``protons`` is the target's Z/A. NumPy and JAX arrays both
work.

What the corrections of neutrino cross sections share.

The step that refers neutrino cross sections to a target with as many protons as neutrons.

The step that removes QED radiation from neutrino cross sections.
"""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import numbers
from bayes_sf.data.measurements import Measurements, complete_columns, place, scaled
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.options import PAIRS, Options, choice, listed, pairs, repeated
from bayes_sf.physics.curves import built_in
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.built_in import longitudinal
from bayes_sf.physics.kinematics import (
    ALPHA,
    FERMI,
    GEV2_IN_CM2,
    MASS,
    MASS_W,
    MASS_Z,
    NEUTRINO_UNIT,
    NUCLEI,
    Column,
    Columns,
    Nucleus,
    y_minus,
    y_tilde,
)
from bayes_sf.physics.partons import PartonSet, charged_current
from bayes_sf.physics.process import (
    Coefficients,
    Minor,
    Prepared,
    Process,
    Rule,
    Term,
    Terms,
    Unknowns,
)
from bayes_sf.physics.processes.nc import R, longitudinal_bounds, minor_longitudinal
from bayes_sf.physics.terms import linear_terms, with_error, with_source
from bayes_sf.physics.world_fits import namespace


def coefficients(points: Columns) -> Coefficients:
    """(1/E) d²σ/dxdy = k (Ỹ F2 − y² FL ± Y₋ xF3 + Y₋ ΔxF3 / 2), in 10⁻³⁸ cm²/GeV.

    k = G_F² M / (2π (1 + Q²/M_W²)²). The sign is + for ν, whose outgoing lepton has charge −1.
    F2, FL and xF3 are means over ν and ν̄, and ΔxF3 = xF3(ν) − xF3(ν̄).
    """
    y, q2 = points["y"], points["Q2"]
    scale = FERMI**2 * MASS / (2 * math.pi * (1 + q2 / MASS_W**2) ** 2) * GEV2_IN_CM2 * 1e38
    return {
        "F2": scale * y_tilde(points["x"], q2, y),
        "FL": -scale * y**2,
        "xF3": -scale * points["charge"] * y_minus(y),
        "dxF3": scale * y_minus(y) / 2,
    }


# Against CHORUS's own factors, the right pairs correlate by 0.87 or more and the wrong by 0.06.
_ALIKE = 0.7


class Kind(NamedTuple):
    """A kind of correction."""

    name: str
    """That of its option and of its factor."""
    spellings: str
    """A pattern for what files call it."""

    def names(self, label: str) -> bool:
        return re.search(self.spellings, label, re.IGNORECASE) is not None


ISOSCALAR = Kind("isoscalar", r"iso")
RADIATIVE = Kind("radiative", r"rad|qed|(?<![a-z])rc(?![a-z])")


def with_factor(data: Measurements, kind: Kind, factor: np.ndarray) -> Measurements:
    """The values and their absolute errors times the (N,) factor, which is kept by name."""
    if (bad := ~(np.isfinite(factor) & (factor > 0))).any():
        raise InputError(
            f"{place(data.points, int(np.argmax(bad)))}: the {kind.name} factor is not a positive "
            "number at these kinematics. Cut the point with --select."
        )
    factors = pd.DataFrame(index=data.points.index) if data.factors is None else data.factors
    if kind.name in factors:
        factors = factors.rename(columns={kind.name: f"{kind.name}_of_file"})
    factors = factors.assign(**{kind.name: factor})
    return dataclasses.replace(scaled(data, factor), factors=factors)


def with_remarks(data: Measurements, remarks: Remarks) -> Measurements:
    every = Remarks(data.notes, data.warnings) + remarks
    return dataclasses.replace(data, notes=every.notes, warnings=every.warnings)


def applied_before(data: Measurements, kind: Kind, pattern: np.ndarray) -> Remarks:
    """Refuse a file's own factor that has this correction's name, or its (N,) ``pattern``."""
    for name, factor in _factors(data).items():
        if kind.names(name) or _resembles(factor, pattern):
            raise InputError(
                f"The input's factor '{name}' looks like the {kind.name} correction, which would "
                f"be applied twice. Drop --{kind.name}, or give --column '{name}_f=ignore'."
            )
    remarks = SILENCE
    for name in filter(kind.names, data.source_names):
        remarks += warning(
            f"The source '{name}' looks like an error for the {kind.name} correction, which "
            f"--{kind.name} brings too. If the values are corrected already, drop --{kind.name}. "
            f"Otherwise give --treat '{name}=ignore'."
        )
    return remarks


def _factors(data: Measurements) -> dict[str, np.ndarray]:
    """Those that some point has."""
    table = pd.DataFrame() if data.factors is None else data.factors.dropna(axis=1, how="all")
    return {str(name): table[name].to_numpy(float) for name in table}


def _resembles(factor: np.ndarray, pattern: np.ndarray) -> bool:
    given = np.isfinite(factor)
    logarithm, pattern = np.log(factor[given]), pattern[given]
    if given.sum() < 20 or min(logarithm.std(), pattern.std()) < 1e-6:
        return False
    return bool(np.corrcoef(logarithm, pattern)[0, 1] > _ALIKE)


def left_uncorrected(data: Measurements, unknowns: Unknowns, asked: list[str]) -> Remarks:
    """What neutrino functions are without the usual steps, and the options that take them.

    ``asked`` names the corrections that were applied.
    """
    done = {kind.name for kind in (ISOSCALAR, RADIATIVE) if any(map(kind.names, _factors(data)))}
    done |= {*asked, *unknowns.functions, *unknowns.fixed}
    done |= {minor.name for minor in unknowns.typical}
    nucleus = NUCLEI.get(data.target or "")
    if data.target == "isoscalar" or (nucleus and nucleus.protons == 0.5):
        done.add("isoscalar")
    steps = {
        "isoscalar": ("any excess of neutrons or protons", f"--isoscalar {nucleus or 'Z=…,A=…'}"),
        "radiative": ("QED radiation", "--radiative leading-log"),
        "FL": ("the effect of FL", "--assume R=R1990"),
        "dxF3": ("the effect of ΔxF3", "--assume dxF3=pdf"),
    }
    if not (left := [step for name, step in steps.items() if name not in done]):
        return SILENCE
    flags = [flag for _, flag in left]
    flags += ["--pdf FOLDER"] if {"radiative", "dxF3"} - done else []
    return note(
        "Unless the input is corrected already, these functions are effective ones, per nucleon of "
        f"the target. They include {'; '.join(words for words, _ in left)}. Published F2 and xF3 "
        f"do not. For that kind, give {' '.join(flags)}."
    )


MUON_MASS = 0.1056584
_NODES = 32


def leading_order(partons: PartonSet, points: Columns, protons: Column | float) -> Column:
    """The cross section from each beam's own F2 = 2 (q + q̄) and xF3 = 2 (q − q̄), with FL = 0."""
    densities = partons.densities(points["x"], points["Q2"], protons)
    quarks, antiquarks = charged_current(densities, points["charge"] < 0)
    of = coefficients(points)
    return 2 * (of["F2"] * (quarks + antiquarks) + of["xF3"] * (quarks - antiquarks))


def isoscalar_factor(partons: PartonSet, points: Columns, protons: Column | float) -> Column:
    """σ(Z/A = ½) / σ(Z/A) at leading order."""
    return leading_order(partons, points, 0.5) / leading_order(partons, points, protons)


def neutron_excess(points: Columns, protons: Column | float, of_f2: Column | float) -> Column:
    """What the target adds to the coefficient of xF3: (1 − 2Z/A) g (η a + b).

    It needs no densities. The excess is in u − d, which is about g xF3, with g = (1 − r)/(1 + r)
    and r = 0.57 (1 − x) for d/u of the valence quarks. η is +1 for ν and −1 for ν̄, a is the
    coefficient ``of_f2``, and η b that of xF3.
    """
    d_over_u = 0.57 * (1 - points["x"])
    g = (1 - d_over_u) / (1 + d_over_u)
    eta = -points["charge"]
    return (1 - 2 * protons) * g * eta * (of_f2 + coefficients(points)["xF3"])


def radiative_factor(
    partons: PartonSet, points: Columns, protons: Column | float, log_shift: float = 0.0
) -> Column:
    """σ(Born) / σ(measured) = 1 / ([1 + (α/2π) L I] [1 + (α/π) ln(M_Z²/Q²)]).

    The first bracket is the leading logarithm of photons off the muon (De Rújula, Petronzio and
    Savoy-Navarro, 1979), with L = ln(2 M E z₀²/m²) + ``log_shift`` and z₀ = 1 − y + x y. The
    second is the short-distance term.
    """
    x, q2, y = points["x"], points["Q2"], points["y"]
    xp = namespace(x, q2, y)
    z0 = 1 - y + x * y
    logarithm = xp.log(q2 / (x * y) * z0**2 / MUON_MASS**2) + log_shift
    off_muon = 1 + ALPHA / (2 * np.pi) * logarithm * _migration(partons, points, protons, z0)
    return 1 / (off_muon * (1 + ALPHA / np.pi * xp.log(MASS_Z**2 / q2)))


def _migration(partons: PartonSet, points: Columns, protons: Column | float, z0: Column) -> Column:
    """I: the events that a photon moves to this point, less those that it moves away.

    The muon keeps a fraction z of its energy. With w = z + y − 1, at a fixed beam energy,
    I = ∫ from z₀ to 1 of dz (1 + z²)/(1 − z) [y/(z w) σ(x y/w, w/z) / σ(x, y) − 1]
        + 2 ln(1 − z₀) + z₀ + z₀²/2.
    """
    x, q2, y = points["x"], points["Q2"], points["y"]
    born = leading_order(partons, points, protons)
    along_first_axis = (-1, *[1] * np.ndim(born))
    node, weight = (a.reshape(along_first_axis) for a in np.polynomial.legendre.leggauss(_NODES))
    z = z0 + (1 - z0) * (node + 1) / 2
    w = z + y - 1
    before = {"x": x * y / w, "Q2": q2 / z, "y": w / z, "charge": points["charge"]}
    gain = y / (z * w) * leading_order(partons, before, protons) / born
    integral = (weight * (1 - z0) / 2 * (1 + z**2) / (1 - z) * (gain - 1)).sum(axis=0)
    return integral + 2 * namespace(z0).log(1 - z0) + z0 + z0**2 / 2


ERROR = 0.15
"""As a share of the correction. Ours and CHORUS's own differ by 13 % of its rms size."""
_SOURCE = "isoscalar correction"


def _nucleus(entries: tuple[str, ...]) -> Nucleus | None:
    if not entries:
        return None
    given = [
        (key.upper(), numbers.number(text, f"--isoscalar {key}"))
        for key, text in pairs(listed(entries), "isoscalar")
    ]
    if sorted(key for key, _ in given) == ["A", "Z"]:
        nucleus = Nucleus(**dict(given))
        if 0 <= nucleus.Z <= nucleus.A and nucleus.A >= 1:
            return nucleus
    raise InputError(
        f"--isoscalar {','.join(entries)}: give the target's protons Z and nucleons A, with Z ≤ A, "
        "such as Z=26,A=56."
    )


class IsoscalarOptions(KnownOptions):
    """Process and cells"""

    isoscalar = repeated(
        _nucleus,
        "Correct neutrino cross sections on this nucleus to an isoscalar one: 'Z=26,A=56'.",
        PAIRS,
    )


def to_isoscalar(
    data: Measurements, unknowns: Unknowns, terms: Terms, options: IsoscalarOptions
) -> tuple[Measurements, Unknowns, Terms]:
    """With ``--pdf`` a factor corrects the data. Without, the coefficient of xF3 takes a term."""
    nucleus, pdf = options.isoscalar, options.pdf
    if nucleus is None:
        return _with_doubt(data, unknowns, terms)
    at = complete_columns(data)
    _check_target(data, nucleus)
    if pdf is None:
        pattern = at["charge"] * (1 - 2 * nucleus.protons)
        remarks = applied_before(data, ISOSCALAR, pattern) + note(
            f"Corrected from {nucleus} to an isoscalar target by a term in the coefficient of xF3, "
            f"with d/u = 0.57 (1 − x). Its error is {100 * ERROR:g} % of the correction."
        )
        unknowns = _with_excess(unknowns, nucleus, at)
        return with_remarks(data, remarks), unknowns, _redone(data, unknowns, terms)

    built_in.check_reach(pdf, at["x"])
    with np.errstate(all="ignore"):
        factor = np.asarray(isoscalar_factor(pdf, at, nucleus.protons))
    corrected = with_factor(data, ISOSCALAR, factor)
    remarks = applied_before(data, ISOSCALAR, np.log(factor))
    remarks += built_in.remarks_on_set(pdf, at) + note(
        f"Corrected from {nucleus} to an isoscalar target by factors from {factor.min():.3f} to "
        f"{factor.max():.3f}. Their error is {100 * ERROR:g} % of the correction."
    )
    terms = with_error(terms, _SOURCE, ERROR * (1 - 1 / factor))
    return with_remarks(corrected, remarks), unknowns, terms


def _with_doubt(
    data: Measurements, unknowns: Unknowns, terms: Terms
) -> tuple[Measurements, Unknowns, Terms]:
    """On a nucleus such as lead, the whole correction is an error, unless the input has its own.

    A file does not say whether its values are corrected already, so the correction is not applied.
    """
    at = complete_columns(data)
    targets, which = np.unique(at.get("target", np.full(len(data), "")), return_inverse=True)
    # HEPData names a nucleon also where it lay in lead, as CHORUS's did.
    nuclei = NUCLEI | {"nucleon": NUCLEI["pb"]}
    protons = np.array([nuclei[name].protons if name in nuclei else 0.5 for name in targets])[which]
    named = [*data.source_names, *(() if data.factors is None else map(str, data.factors))]
    if (
        (protons == 0.5).all()
        or "xF3" not in unknowns.functions
        or any(map(ISOSCALAR.names, named))
    ):
        return data, unknowns, terms
    excess = neutron_excess(at, protons, unknowns.process.coefficients(at)["F2"])
    design = np.outer(excess, np.array(unknowns.functions) == "xF3")
    said = note(
        "The target may not be isoscalar, and the errors hold the whole effect of that. To remove "
        "it, give --isoscalar or, if the values are corrected already, --set target=isoscalar."
    )
    terms = with_source(terms, _SOURCE, design, np.zeros(len(data)))
    return with_remarks(data, said), unknowns, terms


def _check_target(data: Measurements, nucleus: Nucleus) -> None:
    if "target" in data.points:
        raise InputError(
            "--isoscalar describes one target, but the input has several. Fit each alone, with "
            "--select target=NAME."
        )
    if data.target == "isoscalar":
        raise InputError(
            "The input's target is isoscalar already, so the correction would be applied twice. "
            "Drop --isoscalar."
        )
    named = NUCLEI.get(data.target or "")
    if named is not None and abs(named.protons - nucleus.protons) >= 0.01:
        raise InputError(
            f"The input's target is {data.target}, but --isoscalar says {nucleus}. Give "
            f"--isoscalar {named}, or name the true target with --set target=NAME."
        )


def _with_excess(unknowns: Unknowns, nucleus: Nucleus, at: Columns) -> Unknowns:
    """The same unknowns, in a process whose cross section is that of the nucleus."""
    if "xF3" not in (*unknowns.functions, *unknowns.fixed):
        raise InputError(
            "Without --pdf, --isoscalar takes the neutron excess from xF3. Extract or assume xF3, "
            "or give --pdf."
        )
    isoscalar, r = unknowns.process.coefficients, unknowns.assumed.get("R")

    def coefficients(points: Columns) -> Coefficients:
        of = isoscalar(points)
        of_f2 = of["F2"]
        if r is not None:
            target = (
                {"target": np.full(points["x"].shape, at["target"][0])} if "target" in at else {}
            )
            of_f2 = of_f2 + of["FL"] * longitudinal(1.0, r.values({**points, **target}), points)
        return {**of, "xF3": of["xF3"] + neutron_excess(points, nucleus.protons, of_f2)}

    return unknowns._replace(
        process=dataclasses.replace(unknowns.process, coefficients=coefficients)
    )


def _redone(data: Measurements, unknowns: Unknowns, before: Terms) -> Terms:
    terms = linear_terms(data, unknowns)
    design, offset = terms.design - before.design, terms.offset - before.offset
    return with_source(terms, _SOURCE, ERROR * design, ERROR * offset)


RADIATIVE_ERROR = 0.015
"""For the missing terms without a logarithm. Ours lies 1.4 % above CHORUS's own factor."""


class RadiativeOptions(IsoscalarOptions):
    """Process and cells"""

    radiative = choice(
        ("leading-log",),
        "radiative correction",
        "Remove QED radiation from muon-neutrino cross sections: leading-log. It needs --pdf.",
        None,
    )


def remove_radiation(
    data: Measurements, terms: Terms, options: RadiativeOptions
) -> tuple[Measurements, Terms]:
    if options.radiative is None:
        return data, terms
    pdf, at = built_in.required(options.pdf, "--radiative"), complete_columns(data)
    built_in.check_reach(pdf, at["x"])
    # Z/A moves the factor by about 0.1 %, so an unknown target may count as isoscalar.
    nucleus = options.isoscalar or NUCLEI.get(data.target or "", NUCLEI["d"])
    with np.errstate(all="ignore"):
        factor, other_scale = (
            np.asarray(radiative_factor(pdf, at, nucleus.protons, shift)) for shift in (0.0, 1.0)
        )
    corrected = with_factor(data, RADIATIVE, factor)
    remarks = applied_before(data, RADIATIVE, np.log(factor))
    remarks += built_in.remarks_on_set(pdf, at) + note(
        f"Removed radiation off the muon at leading logarithm, by factors from {factor.min():.3f} "
        f"to {factor.max():.3f}. Their errors are {100 * RADIATIVE_ERROR:g} % in size, and one "
        "unit of the logarithm in shape."
    )
    terms = with_error(terms, "radiative correction, size", np.full(len(data), RADIATIVE_ERROR))
    terms = with_error(terms, "radiative correction, shape", other_scale / factor - 1)
    return with_remarks(corrected, remarks), terms


class Neutrino(Process):
    def correct(self, prepared: Prepared, options: Options) -> Prepared:
        assert isinstance(options, RadiativeOptions)
        data, unknowns, terms = to_isoscalar(*prepared, options)
        data, terms = remove_radiation(data, terms, options)
        asked = [name for name in self.options if getattr(options, name)]
        remarks = unknowns.remarks + left_uncorrected(data, unknowns, asked)
        return Prepared(data, unknowns._replace(remarks=remarks), terms)


NEUTRINO = Neutrino(
    name="neutrino",
    functions=("F2", "FL", "xF3", "dxF3"),
    coefficients=coefficients,
    needs=("x", "Q2", "y", "charge"),
    default=("F2", "xF3"),
    minor=(
        minor_longitudinal("F2", "FL"),
        # ΔxF3 = 4x (s − c) is a sea distribution, which the charm mass can suppress entirely.
        Minor(
            "dxF3",
            "F2",
            lambda at: (0 * at["x"], 0.35 * np.maximum(1 - at["x"], 0) ** 6),
            "0 ± 0.35 (1 − x)⁶ F2",
        ),
    ),
    sign="charge",
    unit=NEUTRINO_UNIT,
    changes_sign=("xF3", "dxF3"),
    derived=(R,),
    rules=(Rule("gls", 0, (Term("xF3", -1),), "∫ F3 dx. Over all x it would be 3 (1 − αs/π − …)"),),
    bounds=longitudinal_bounds("F2", "FL"),
    options=("isoscalar", "radiative"),
    axes={
        ("F2", "xF3"): (
            r"$F_2 \pm (Y_-/Y_+)\,xF_3$",
            r"$\pm Y_-/Y_+$ for $\nu$, $\bar\nu$",
        )
    },
)
