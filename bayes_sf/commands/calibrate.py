"""``calibrate``: simulation-based calibration of a prior and a sampler.

The data give only the kinematics and the errors. `studies.calibration` makes the runs, and this
command tests each histogram of ranks for flatness by Pearson's χ².
"""

import numpy as np

from bayes_sf.commands import study
from bayes_sf.commands.command import Input, command
from bayes_sf.commands.study import StudyOptions
from bayes_sf.messages import InputError
from bayes_sf.preparation.prepare import prepare
from bayes_sf.results import labels
from bayes_sf.results.other_kinds import Calibration, label_calibration
from bayes_sf.results.result import Result
from bayes_sf.studies.methods import Method
from bayes_sf.studies.synthetic import synthetic
from bayes_sf.uncertain import chi2_survival


@command(StudyOptions, Result, is_study=True)
def calibrate(inputs: list[Input], options: StudyOptions) -> Calibration:
    """Check a prior and the sampler by simulation-based calibration.

    Example: ``calibrate(prior="positive", toys=500).converged``
    """
    # NumPyro loads only for the commands that need it.
    from bayes_sf.bayes.inference import check_settings, study_model
    from bayes_sf.bayes.priors import choose_prior
    from bayes_sf.studies.calibration import BINS, THINNED, rank_batch, simulator

    check_settings([choose_prior(options.prior)], options)
    data = study.read_if_given(inputs, options) or synthetic(noise=None)
    setup = study.solvable(prepare(data, options))
    experiment, setup = study.experiment_of(setup, np.asarray(setup.problem.value), options)
    model, plan, remarks = study_model(setup, options.prior, experiment, options)
    noise = options.noise or ("poisson" if experiment.noise == "poisson" else options.likelihood)
    source = simulator(model, noise, options.nu, experiment)
    toys = 200 if options.toys is None else options.toys
    if toys < 5 * BINS or plan.draws < THINNED:
        raise InputError(f"Give at least {5 * BINS} toys and {THINNED} draws.")

    constants = (experiment, source, model, Method(plan=plan))
    sums = study.run("Calibration", rank_batch, constants, options, toys, 1, model.prior.built_in)
    ranks, expected = sums["counts"].round().astype(int), toys / BINS
    chi2 = ((ranks - expected) ** 2).sum(axis=-1) / expected
    p_values = np.vectorize(chi2_survival)(chi2, BINS - 1)
    info = labels.describe(setup, options)
    info.update({"prior": model.prior.description, "toys": toys})
    result = label_calibration(setup, info, ranks, p_values, round(float(sums["trouble"])))
    result.remark(remarks)
    return result
