"""Charged-current scattering of neutrinos, the process ``neutrino``, with its corrections.

Published F2 and xF3 are those of an isoscalar nucleon without QED radiation, and measured cross
sections are not. ``--isoscalar`` corrects for a nucleus's excess of neutrons, and ``--radiative``
removes the radiation. Each brings its uncertainty, and is refused if the file has applied it
already.

In the formulas ``points`` has x, Q2, y and charge, and ``protons`` is the target's Z/A. They take
NumPy and JAX arrays alike.
"""

import dataclasses
import re

import numpy as np
import pandas as pd

from bayes_sf.data import numbers
from bayes_sf.data.measurements import Measurements, complete_columns, place, scaled
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import PAIRS, Options, choice, listed, pairs, repeated
from bayes_sf.physics import kinematics
from bayes_sf.physics.curves import built_in
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.built_in import longitudinal
from bayes_sf.physics.kinematics import (
    ALPHA,
    MUON_MASS,
    NUCLEI,
    Column,
    Columns,
    Nucleus,
    namespace,
    y_minus,
    y_tilde,
)
from bayes_sf.physics.partons import PartonSet, charged_current
from bayes_sf.physics.process import Coefficients, Minor, PointModel, Process, Rule, Term
from bayes_sf.physics.processes.nc import R, longitudinal_bounds, minor_longitudinal
from bayes_sf.physics.terms import with_linear_terms

# Two factors that correlate by more are one correction. Against CHORUS's own factors, the right
# pairs correlate by 0.87 or more and the wrong by 0.06.
_ALIKE = 0.7
_SPELLINGS = {
    "isoscalar": re.compile(r"iso", re.IGNORECASE),
    "radiative": re.compile(r"rad|qed|(?<![a-z])rc(?![a-z])", re.IGNORECASE),
}
"""What files call each correction, by the name of its option and of its factor."""
_NODES = 32
"""The number of Gauss-Legendre nodes in the integral over the photon's energy."""
ISOSCALAR_ERROR = 0.15
"""The isoscalar correction's relative error. Ours and CHORUS's differ by 13 % of its rms size."""
_ISOSCALAR_SOURCE = "isoscalar correction"
RADIATIVE_ERROR = 0.015
"""The error for the terms without a logarithm. Our factor lies 1.4 % above CHORUS's."""


def coefficients(points: Columns) -> Coefficients:
    """(1/E) d²σ/dxdy = k (Ỹ F2 − y² FL ± Y₋ xF3 + Y₋ ΔxF3 / 2), in 10⁻³⁸ cm²/GeV.

    k = G_F² M / (2π (1 + Q²/M_W²)²). The sign is + for ν, whose outgoing lepton has charge −1.
    F2, FL and xF3 are means over ν and ν̄, and ΔxF3 = xF3(ν) − xF3(ν̄).
    """
    y, q2 = points["y"], points["Q2"]
    scale = kinematics.neutrino_scale(q2)
    return {
        "F2": scale * y_tilde(points["x"], q2, y),
        "FL": -scale * y**2,
        "xF3": -scale * points["charge"] * y_minus(y),
        "dxF3": scale * y_minus(y) / 2,
    }


def _own_factors(data: Measurements) -> pd.DataFrame:
    """Return the correction factors that have been applied to some point, by name."""
    factors = pd.DataFrame(index=data.points.index) if data.factors is None else data.factors
    return factors.dropna(axis=1, how="all")


def _with_factor(model: PointModel, kind: str, factor: np.ndarray, pdf: PartonSet) -> PointModel:
    """Multiply the values and their absolute errors by the (N,) factor of one correction."""
    data = model.data
    if (bad := ~(np.isfinite(factor) & (factor > 0))).any():
        raise InputError(
            f"{place(data.points, int(np.argmax(bad)))}: the {kind} factor is not a positive "
            "number at these kinematics. Cut the point with --select."
        )
    remarks = _check_not_applied(data, kind, np.log(factor))
    remarks += built_in.remarks_on_set(pdf, complete_columns(data))
    factors = _own_factors(data).assign(**{kind: factor})
    data = dataclasses.replace(scaled(data, factor), factors=factors)
    return dataclasses.replace(model, data=data).with_remarks(remarks)


def _check_not_applied(data: Measurements, kind: str, pattern: np.ndarray) -> Remarks:
    """Refuse a file's own factor that has this correction's name, or whose logarithm follows its
    (N,) ``pattern``. Warn of a source that has its name."""
    for name, factor in _own_factors(data).items():
        given = np.isfinite(factor.to_numpy(float))
        theirs, ours = np.log(factor.to_numpy(float)[given]), pattern[given]
        comparable = given.sum() >= 20 and min(theirs.std(), ours.std()) >= 1e-6
        alike = comparable and np.corrcoef(theirs, ours)[0, 1] > _ALIKE
        if alike or _SPELLINGS[kind].search(str(name)):
            raise InputError(
                f"The input's factor '{name}' looks like the {kind} correction, which would "
                f"be applied twice. Drop --{kind}, or give --column '{name}_f=ignore'."
            )
    doubts = (
        f"The source '{name}' looks like an error for the {kind} correction, which --{kind} "
        f"brings too. If the values are corrected already, drop --{kind}. Otherwise give "
        f"--treat '{name}=ignore'."
        for name in filter(_SPELLINGS[kind].search, data.source_names)
    )
    return Remarks(warnings=tuple(doubts))


def _left_uncorrected(model: PointModel, options: Options) -> Remarks:
    """Say which of the usual corrections the functions lack, and how to apply them."""
    data, factors = model.data, " ".join(map(str, _own_factors(model.data)))
    done = {kind for kind, s in _SPELLINGS.items() if getattr(options, kind) or s.search(factors)}
    done |= {*model.functions, *model.fixed, *(minor.name for minor in model.typical)}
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
    said = note(
        "Unless the input is corrected already, these functions are effective ones, per nucleon of "
        f"the target. They include {'; '.join(words for words, _ in left)}. Published F2 and xF3 "
        f"do not. For that kind, give {' '.join(flags)}."
    )
    fitted = [name for name in data.source_names if name not in data.propagated]
    for kind in (kind for kind in _SPELLINGS if kind not in done):
        for name in filter(_SPELLINGS[kind].search, fitted):
            said += note(
                f"The source '{name}' is fitted like any other. If it stands for the {kind} "
                "correction, its shift applies that in part, or with the wrong sign. To leave it "
                f"out, with or without --{kind}, give --treat '{name}=ignore'."
            )
    return said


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
    return 1 / (off_muon * (1 + ALPHA / np.pi * xp.log(kinematics.MASS_Z**2 / q2)))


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


def _nucleus(entries: tuple[str, ...]) -> Nucleus | None:
    """Parse ``--isoscalar``, as in ``Z=26,A=56``."""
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


class CorrectionOptions(KnownOptions):
    """Process and cells"""

    isoscalar = repeated(
        _nucleus,
        "Correct neutrino cross sections on this nucleus to an isoscalar one: 'Z=26,A=56'.",
        PAIRS,
    )
    radiative = choice(
        ("leading-log",),
        "radiative correction",
        "Remove QED radiation from muon-neutrino cross sections: leading-log. It needs --pdf.",
        None,
    )


def _to_isoscalar(model: PointModel, nucleus: Nucleus, pdf: PartonSet | None) -> PointModel:
    """Correct for the neutron excess: by a factor on the data with ``pdf``, and without it by a
    term in the coefficient of xF3."""
    data, at = model.data, complete_columns(model.data)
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
    named = NUCLEI.get(data.target or "", nucleus)
    if abs(named.protons - nucleus.protons) >= 0.01:
        raise InputError(
            f"The input's target is {data.target}, but --isoscalar says {nucleus}. Give "
            f"--isoscalar {named}, or name the true target with --set target=NAME."
        )
    if pdf is None:
        remarks = _check_not_applied(data, "isoscalar", at["charge"] * (1 - 2 * nucleus.protons))
        model = _with_excess(model, nucleus).with_remarks(remarks)
        how = "a term in the coefficient of xF3, with d/u = 0.57 (1 − x). Its"
    else:
        built_in.check_reach(pdf, at["x"])
        with np.errstate(all="ignore"):
            factor = np.asarray(isoscalar_factor(pdf, at, nucleus.protons))
        model = _with_factor(model, "isoscalar", factor, pdf)
        model = model.with_error(_ISOSCALAR_SOURCE, ISOSCALAR_ERROR * (1 - 1 / factor))
        how = f"factors from {factor.min():.3f} to {factor.max():.3f}. Their"
    size = f"error is {100 * ISOSCALAR_ERROR:g} % of the correction."
    said = note(f"Corrected from {nucleus} to an isoscalar target by {how} {size}")
    return model.with_remarks(said)


def _with_excess(model: PointModel, nucleus: Nucleus) -> PointModel:
    """Replace the process by one whose cross section is that of the nucleus."""
    if "xF3" not in (*model.functions, *model.fixed):
        raise InputError(
            "Without --pdf, --isoscalar takes the neutron excess from xF3. Extract or assume xF3, "
            "or give --pdf."
        )
    r, target = model.assumed.get("R"), model.data.target

    def of_nucleus(points: Columns) -> Coefficients:
        of = coefficients(points)
        of_f2 = of["F2"]
        if r is not None:
            label = {"target": np.full(points["x"].shape, target)} if target else {}
            of_f2 = of_f2 + of["FL"] * longitudinal(1.0, r.values({**points, **label}), points)
        return {**of, "xF3": of["xF3"] + neutron_excess(points, nucleus.protons, of_f2)}

    process = dataclasses.replace(model.process, coefficients=of_nucleus)
    new = with_linear_terms(dataclasses.replace(model, process=process))
    design, offset = new.design - model.design, new.offset - model.offset
    return new.with_source(_ISOSCALAR_SOURCE, ISOSCALAR_ERROR * design, ISOSCALAR_ERROR * offset)


def _with_excess_as_error(model: PointModel) -> PointModel:
    """Take the whole isoscalar correction as an error, unless the input has its own.

    A file does not say whether its values are corrected already, so the correction is not applied.
    """
    data, at = model.data, complete_columns(model.data)
    targets, which = np.unique(at.get("target", np.full(len(data), "")), return_inverse=True)
    # HEPData names a nucleon also where it lay in lead, as CHORUS's did.
    nuclei = NUCLEI | {"nucleon": NUCLEI["pb"]}
    protons = np.array([nuclei[name].protons if name in nuclei else 0.5 for name in targets])[which]
    named = [*data.source_names, *(() if data.factors is None else map(str, data.factors))]
    has_own = any(map(_SPELLINGS["isoscalar"].search, named))
    if has_own or (protons == 0.5).all() or "xF3" not in model.functions:
        return model
    excess = neutron_excess(at, protons, coefficients(at)["F2"])
    design = np.outer(excess, np.array(model.functions) == "xF3")
    said = note(
        "The target may not be isoscalar, and the errors hold the whole effect of that. To remove "
        "it, give --isoscalar or, if the values are corrected already, --set target=isoscalar."
    )
    return model.with_source(_ISOSCALAR_SOURCE, design, np.zeros(len(data))).with_remarks(said)


def _without_radiation(model: PointModel, options: CorrectionOptions) -> PointModel:
    """Apply `radiative_factor`, with an error on its size and one on its shape."""
    pdf, at = built_in.required(options.pdf, "--radiative"), complete_columns(model.data)
    built_in.check_reach(pdf, at["x"])
    # Z/A moves the factor by about 0.1 %, so an unknown target may count as isoscalar.
    protons = (options.isoscalar or NUCLEI.get(model.data.target or "", NUCLEI["d"])).protons
    with np.errstate(all="ignore"):
        factor, other = (np.asarray(radiative_factor(pdf, at, protons, s)) for s in (0.0, 1.0))
    said = note(
        f"Removed radiation off the muon at leading logarithm, by factors from {factor.min():.3f} "
        f"to {factor.max():.3f}. Their errors are {100 * RADIATIVE_ERROR:g} % in size, and one "
        "unit of the logarithm in shape."
    )
    model = _with_factor(model, "radiative", factor, pdf).with_remarks(said)
    model = model.with_error("radiative correction, size", np.full(len(factor), RADIATIVE_ERROR))
    return model.with_error("radiative correction, shape", other / factor - 1)


class Neutrino(Process):
    """The process, with the corrections that only neutrino cross sections take."""

    def correct(self, model: PointModel, options: Options) -> PointModel:
        """Apply ``--isoscalar`` and ``--radiative``, and say what is left uncorrected."""
        assert isinstance(options, CorrectionOptions)
        if options.isoscalar is None:
            model = _with_excess_as_error(model)
        else:
            model = _to_isoscalar(model, options.isoscalar, options.pdf)
        if options.radiative is not None:
            model = _without_radiation(model, options)
        return model.with_remarks(_left_uncorrected(model, options))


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
    unit=kinematics.NEUTRINO_UNIT,
    changes_sign=("xF3", "dxF3"),
    derived=(R,),
    rules=(Rule("gls", 0, (Term("xF3", -1),), "∫ F3 dx. Over all x it would be 3 (1 − αs/π − …)"),),
    bounds=longitudinal_bounds("F2", "FL"),
    options=("isoscalar", "radiative"),
    axes={("F2", "xF3"): (r"$F_2 \pm (Y_-/Y_+)\,xF_3$", r"$\pm Y_-/Y_+$ for $\nu$, $\bar\nu$")},
)
