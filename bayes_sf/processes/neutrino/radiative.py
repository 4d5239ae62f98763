"""The step that removes QED radiation from neutrino cross sections."""

import numpy as np

from bayes_sf.curves import parton_curves
from bayes_sf.data.columns import complete_columns
from bayes_sf.data.measurements import Measurements
from bayes_sf.options import choice
from bayes_sf.physics.nuclei import NUCLEI
from bayes_sf.processes.definitions import Terms
from bayes_sf.processes.neutrino import corrections
from bayes_sf.processes.neutrino.corrections import RADIATIVE
from bayes_sf.processes.neutrino.factors import radiative_factor
from bayes_sf.processes.neutrino.isoscalar import IsoscalarOptions
from bayes_sf.processes.terms import with_error
from bayes_sf.remarks import note

ERROR = 0.015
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
    pdf, at = parton_curves.required(options.pdf, "--radiative"), complete_columns(data)
    parton_curves.check_reach(pdf, at["x"])
    # Z/A moves the factor by about 0.1 %, so an unknown target may count as isoscalar.
    nucleus = options.isoscalar or NUCLEI.get(data.target or "", NUCLEI["d"])
    with np.errstate(all="ignore"):
        factor, other_scale = (
            np.asarray(radiative_factor(pdf, at, nucleus.protons, shift)) for shift in (0.0, 1.0)
        )
    corrected = corrections.with_factor(data, RADIATIVE, factor)
    remarks = corrections.applied_before(data, RADIATIVE, np.log(factor))
    remarks += parton_curves.remarks_on_set(pdf, at) + note(
        f"Removed radiation off the muon at leading logarithm, by factors from {factor.min():.3f} "
        f"to {factor.max():.3f}. Their errors are {100 * ERROR:g} % in size, and one unit of the "
        "logarithm in shape."
    )
    terms = with_error(terms, "radiative correction, size", np.full(len(data), ERROR))
    terms = with_error(terms, "radiative correction, shape", other_scale / factor - 1)
    return corrections.with_remarks(corrected, remarks), terms
