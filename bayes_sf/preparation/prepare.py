"""Measurements and options, made into a Setup. Each step has a file of its own."""

from functools import partial

from bayes_sf.core.compiling import run_once
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.padding import pad
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.reduced import to_reduced
from bayes_sf.data.spin_differences import to_differences
from bayes_sf.estimators import chi2
from bayes_sf.preparation.assembly import assemble_setup, for_centring
from bayes_sf.preparation.assumptions.choice import check_suits, choose_process
from bayes_sf.preparation.assumptions.minor_functions import allow_for_minor_functions
from bayes_sf.preparation.assumptions.unknowns import choose_unknowns
from bayes_sf.preparation.cells.assignment import assign_cells
from bayes_sf.preparation.centring.bin_centring import refer_to_centres
from bayes_sf.preparation.counts import with_poisson_errors
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.processes.process import Prepared
from bayes_sf.processes.registry import check_options
from bayes_sf.processes.terms import linear_terms, require_kinematics


def prepare(data: Measurements, options: PreparationOptions, *, share: bool = False) -> Setup:
    """With ``share``, a point serves every window that holds it, and otherwise the nearest."""
    data = to_differences(data.select(*options.select))
    process = choose_process(data, options.process)
    data = check_suits(to_reduced(data, process.name), process)
    check_options(process, options)
    unknowns = choose_unknowns(data, process, options)
    require_kinematics(data, process)
    cells = assign_cells(data, process, options, share)
    unknowns = allow_for_minor_functions(data, unknowns, cells, options.extract)
    prepared = Prepared(data, unknowns, linear_terms(data, unknowns))
    data, unknowns, terms = process.correct(prepared, options)
    centring = for_centring(terms, lambda t: refer_to_centres(data, unknowns, t, cells, options))
    setup = assemble_setup(data, unknowns, terms, cells, centring, options)
    setup = with_poisson_errors(setup, lambda each: least_squares(each, options))
    return setup.with_remarks(process.check_lever_arms(setup.points, setup.problem, setup.centred))


def least_squares(setup: Setup, options: PreparationOptions) -> Estimate:
    """The χ² fit of free cells. It is joint, unless cells share points."""
    solve = partial(run_once, chi2, error_scale=options.error_scale)
    return pad(setup.problem).solve(solve).estimate
