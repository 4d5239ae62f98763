"""The command ``sample``: from the input files to the labelled draws of the posterior.

`bayes.inference` makes the model, `bayes.samplers` draws from it, and `results.from_draws` labels
and checks the draws. The chains go on until they have mixed. If one diverges, they start again with
shorter steps.
"""

from functools import cache

import numpy as np

from bayes_sf.bayes.options import PosteriorOptions
from bayes_sf.commands import progress
from bayes_sf.commands.additions import LeaveOutOptions, ResultOptions, with_additions
from bayes_sf.commands.command import Input, command
from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.messages import InputError, note
from bayes_sf.options import integer
from bayes_sf.preparation.prepare import least_squares, one_count
from bayes_sf.results import fit_checks
from bayes_sf.results.posterior import Posterior
from bayes_sf.results.result import Result
from bayes_sf.studies.toys import checked_seed

# The most numbers, chains × draws × points, that one group of the result may hold.
_LARGEST = 200_000_000


class SampleOptions(PosteriorOptions, LeaveOutOptions, ResultOptions):
    """Posterior"""

    chains = integer("The number of chains.", 4)


@command(SampleOptions, Result.to_datatree, without=("budget",))
def sample(inputs: list[Input], options: SampleOptions) -> Result:
    """Draw from the posterior of the structure functions, and diagnose it.

    From Python this returns an `xarray.DataTree` in ArviZ's schema.

    Example: ``Result(sample(data, prior="positive")).plot("FL")``
    """
    return with_additions(sample_data, inputs, options)


def sample_data(data: Measurements, options: SampleOptions) -> Posterior:
    """Build the model, run the chains until they have mixed, and label the draws."""
    # NumPyro loads only for the commands that need it.
    from bayes_sf.bayes.inference import infer
    from bayes_sf.bayes.samplers import sampling

    options = _with_likelihood(data, options)
    inference = infer(data, options)
    model, setup = inference.model, inference.setup
    tuning = (options.target_accept, options.max_tree_depth)
    plan = sampling.plan(model, options.sampler, options.warmup, options.draws, *tuning)
    if not 1 <= options.chains * plan.draws * len(setup.points) <= _LARGEST:
        raise InputError(
            f"Give 1 or more chains, and keep chains × draws × points below {_LARGEST:,}."
        )

    @cache
    def chi2_fit() -> Estimate:
        """The fit and the import of ArviZ take a second, in which the chains can run."""
        from bayes_sf.bayes.diagnostics import arviz

        arviz()
        return inference.fit or least_squares(setup, options)

    def until_mixed(plan: sampling.Plan, give_up_on_divergence: bool) -> Posterior | None:
        sampler = sampling.Sampler(model, plan, options.chains, checked_seed(options.seed))
        with progress.bar("Sampling", plan.warmup + plan.draws) as advance:
            for chains in sampler.run(advance, chi2_fit):
                from bayes_sf.results.from_draws import to_posterior

                if give_up_on_divergence and chains.statistics["diverging"].any():
                    break
                if result := to_posterior(inference, sampler, chains, chi2_fit(), options):
                    return result
                # Free these draws, which would otherwise stay in memory during the longer run.
                del chains
        return None

    shorter = plan.with_shorter_steps() if options.target_accept is None else None
    if (posterior := until_mixed(plan, shorter is not None)) is None:
        assert shorter is not None
        posterior = until_mixed(shorter, False)
        assert posterior is not None
        again = f"the chains ran again with --target-accept {shorter.target_accept}"
        posterior.remark(note(f"A draw diverged, so {again}."))
    if options.likelihood == "normal":
        posterior.remark(fit_checks.of_chi2(setup, chi2_fit()))
    posterior.remark(fit_checks.check(setup, posterior.results))
    return posterior


def _with_likelihood(data: Measurements, options: SampleOptions) -> SampleOptions:
    """Choose the Poisson likelihood for counts, if the prior joins the cells.

    Elsewhere their variance comes from the χ² fit, which such a prior does not share.
    """
    from bayes_sf.bayes.priors import choose_prior

    counted = np.allclose(one_count(data) * data.points.get("exposure", np.nan), 1)
    if not counted or options.stated("likelihood") or options.shares_parameters:
        return options
    joined = choose_prior(options.prior).structure != "cells"
    return options.replace(likelihood="poisson") if joined else options
