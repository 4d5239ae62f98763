"""``calibrate``: simulation-based calibration of a prior and a sampler."""

import dataclasses

import numpy as np

from bayes_sf.commands import progress, study
from bayes_sf.commands.command import Input, command
from bayes_sf.commands.study import StudyOptions
from bayes_sf.messages import InputError
from bayes_sf.preparation.prepare import prepare
from bayes_sf.results import labels
from bayes_sf.results.other_kinds import Calibration, label_calibration
from bayes_sf.results.result import Result
from bayes_sf.studies.synthetic import synthetic


@command(StudyOptions, Result, is_study=True)
def calibrate(inputs: list[Input], options: StudyOptions) -> Calibration:
    """Check a prior and the sampler by simulation-based calibration.

    Example: ``calibrate(prior="positive", toys=500).converged``
    """
    # NumPyro loads only for the commands that need it.
    from bayes_sf.bayes import likelihoods
    from bayes_sf.bayes.inference import check_settings, study_model
    from bayes_sf.bayes.priors import choose_prior
    from bayes_sf.bayes.priors.cells import POSITIVE
    from bayes_sf.bayes.samplers import sampling
    from bayes_sf.bayes.samplers.plans import is_curved
    from bayes_sf.studies import calibration

    check_settings([choose_prior(options.prior)], options)
    data = study.read_if_given(inputs, options) or synthetic(noise=None)
    setup = study.solvable(prepare(data, options))
    experiment = study.experiment_of(setup, np.asarray(setup.problem.value), options)
    setup = dataclasses.replace(setup, problem=experiment.problem)
    model, plan, remarks = study_model(setup, options.prior, experiment, options)
    toys = 200 if options.toys is None else options.toys
    if not sampling.is_proper(model):
        raise InputError("Calibration draws from the prior, which a flat one cannot give.")
    if toys < 5 * calibration.BINS or plan.draws < calibration.THINNED:
        raise InputError(
            f"Give at least {5 * calibration.BINS} toys and {calibration.THINNED} draws."
        )

    noise = options.noise or ("poisson" if experiment.noise == "poisson" else options.likelihood)
    if noise != "poisson":
        likelihoods.check(model.problem, noise, options.nu, None)
    elif model.prior != POSITIVE and not is_curved(model):
        raise InputError(
            "Counts need a positive mean in every draw. Use --prior positive or positive-smooth."
        )
    scatter = likelihoods.Likelihood.of(model.problem, noise, options.nu, experiment.exposure)
    source = dataclasses.replace(model, likelihood=scatter)
    with progress.bar("Calibration", toys) as advance:
        schedule = study.schedule(options, toys, experiment, advance)
        ranks, p_values, diverged = calibration.calibrate(model, source, experiment, plan, schedule)
    info = labels.describe(setup, options)
    info.update({"prior": model.prior.words, "toys": toys})
    result = label_calibration(setup, info, ranks, p_values, diverged)
    result.remark(remarks)
    return result
