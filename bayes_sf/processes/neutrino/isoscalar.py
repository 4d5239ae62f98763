"""The step that refers neutrino cross sections to a target with as many protons as neutrons."""

import dataclasses

import numpy as np

from bayes_sf.curves import parton_curves
from bayes_sf.curves.assumed import KnownOptions
from bayes_sf.curves.built_in import longitudinal
from bayes_sf.data.columns import complete_columns
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError
from bayes_sf.options import PAIRS, listed, pairs, repeated
from bayes_sf.physics.kinematics import Columns
from bayes_sf.physics.nuclei import NUCLEI, Nucleus
from bayes_sf.processes.definitions import Coefficients, Terms
from bayes_sf.processes.neutrino import corrections
from bayes_sf.processes.neutrino.corrections import ISOSCALAR
from bayes_sf.processes.neutrino.factors import isoscalar_factor, neutron_excess
from bayes_sf.processes.process import Unknowns
from bayes_sf.processes.terms import linear_terms, with_error, with_source
from bayes_sf.remarks import note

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
        remarks = corrections.applied_before(data, ISOSCALAR, pattern) + note(
            f"Corrected from {nucleus} to an isoscalar target by a term in the coefficient of xF3, "
            f"with d/u = 0.57 (1 − x). Its error is {100 * ERROR:g} % of the correction."
        )
        unknowns = _with_excess(unknowns, nucleus, at)
        return corrections.with_remarks(data, remarks), unknowns, _redone(data, unknowns, terms)

    parton_curves.check_reach(pdf, at["x"])
    with np.errstate(all="ignore"):
        factor = np.asarray(isoscalar_factor(pdf, at, nucleus.protons))
    corrected = corrections.with_factor(data, ISOSCALAR, factor)
    remarks = corrections.applied_before(data, ISOSCALAR, np.log(factor))
    remarks += parton_curves.remarks_on_set(pdf, at) + note(
        f"Corrected from {nucleus} to an isoscalar target by factors from {factor.min():.3f} to "
        f"{factor.max():.3f}. Their error is {100 * ERROR:g} % of the correction."
    )
    terms = with_error(terms, _SOURCE, ERROR * (1 - 1 / factor))
    return corrections.with_remarks(corrected, remarks), unknowns, terms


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
    return corrections.with_remarks(data, said), unknowns, terms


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
