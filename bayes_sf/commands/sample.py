"""``sample``: the posterior, from the files to labelled draws."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from bayes_sf.bayes.options import PosteriorOptions
from bayes_sf.commands import progress
from bayes_sf.commands.additions import LeaveOutOptions, ResultOptions, with_additions
from bayes_sf.commands.command import Input, command
from bayes_sf.data.measurements import Measurements
from bayes_sf.messages import SILENCE, InputError, note
from bayes_sf.options import integer
from bayes_sf.preparation.prepare import one_count
from bayes_sf.results import fit_checks
from bayes_sf.results.posterior import Posterior
from bayes_sf.results.result import Result
from bayes_sf.studies.toys import checked_seed

if TYPE_CHECKING:
    from bayes_sf.results.from_draws import Diagnosed, PosteriorLabels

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
    # NumPyro loads only for the commands that need them.
    from bayes_sf.bayes.inference import infer
    from bayes_sf.bayes.samplers import sampling

    options = _with_likelihood(data, options)
    inference = infer(data, options)
    model, setup = inference.model, inference.setup
    plan = sampling.plan(
        model,
        options.sampler,
        options.warmup,
        options.draws,
        options.target_accept,
        options.max_tree_depth,
    )
    if not 1 <= options.chains * plan.draws * len(setup.points) <= _LARGEST:
        raise InputError(
            f"Give 1 or more chains, and keep chains × draws × points below {_LARGEST:,}."
        )
    seed = checked_seed(options.seed)
    sampler = sampling.Sampler(model, plan, options.chains, seed)

    @cache
    def labels() -> "PosteriorLabels":
        """The imports and the χ² fit take a second, in which the chains can run."""
        from bayes_sf.bayes.diagnostics import arviz
        from bayes_sf.results.from_draws import PosteriorLabels

        arviz()
        joint = inference.fit or fit_checks.beside_sampler(setup, options)
        return PosteriorLabels(inference, plan, joint, seed)

    def until_mixed(sampler: sampling.Sampler, or_diverged: bool) -> "Diagnosed | None":
        with progress.bar("Sampling", plan.warmup + plan.draws) as advance:
            diagnosed: Diagnosed | None = None
            for draws in sampler.run(advance, labels):
                if or_diverged and draws.statistics["diverging"].any():
                    return None
                if not labels().too_soon(draws, sampler.mode_count):
                    diagnosed = labels().diagnose(draws, sampler.mode_count)
                    if diagnosed.convergence.enough or draws.length == plan.draws:
                        break
                # They would stay in memory beside the longer ones.
                diagnosed = None
                del draws
        return diagnosed

    shorter = plan.with_shorter_steps() if options.target_accept is None else None
    diagnosed, remarks = until_mixed(sampler, shorter is not None), SILENCE
    if diagnosed is None:
        assert shorter is not None
        diagnosed = until_mixed(sampling.Sampler(model, shorter, options.chains, seed), False)
        again = f"the chains ran again with --target-accept {shorter.target_accept}"
        remarks = note(f"A draw diverged, so {again}.")
    assert diagnosed is not None
    posterior = labels().posterior(diagnosed, sampler.prior, options)
    posterior.remark(remarks)
    if options.likelihood == "normal":
        posterior.remark(fit_checks.of_chi2(setup, labels().joint))
    posterior.remark(fit_checks.check(setup, posterior.results))
    return posterior


def _with_likelihood(data: Measurements, options: SampleOptions) -> SampleOptions:
    """Counts take the Poisson likelihood if the prior joins the cells.

    Elsewhere their variance comes from the χ² fit, which such a prior does not share.
    """
    from bayes_sf.bayes.priors import choose_prior

    counted = np.allclose(one_count(data) * data.points.get("exposure", np.nan), 1)
    if not counted or options.stated("likelihood") or options.shares_parameters:
        return options
    joined = choose_prior(options.prior).structure != "cells"
    return options.replace(likelihood="poisson") if joined else options
