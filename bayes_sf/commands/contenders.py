"""A method as ``compare`` runs it, and the two that fit common values and forms."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bayes_sf.commands.compare_options import CompareOptions
from bayes_sf.commands.methods import Choice
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.problem import Problem
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError
from bayes_sf.estimators.forms.constraints import fit_once
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared.constraints import Shared, prepare_shared, solved_part
from bayes_sf.remarks import SILENCE, Remarks, note
from bayes_sf.studies.methods import Method
from bayes_sf.studies.shared_parameters import Sampling, SharedMethod, with_parameters
from bayes_sf.studies.toys import Experiment


class StudiedMethod(NamedTuple):
    method: Method
    extra: object
    """What it wants beside the draws: fixed weights, the prior's grid, or the constraints."""
    of_means: Estimate | None
    """An estimator's answer to the true means."""
    remarks: Remarks
    draws: bool = False
    """Whether it draws from a posterior, which is slow."""


class SharedStudy(NamedTuple):
    shared: Shared
    fit: Estimate
    """To the data or, once the truth is set, to the true means."""
    remarks: Remarks

    @classmethod
    def of(cls, data: Measurements, options: CompareOptions) -> "SharedStudy":
        shared, fit, status = solved_part(prepare_shared(data, options), options)
        words = f"{np.count_nonzero(status)} of {len(status)} cells cannot be solved, and are left"
        return cls(shared, fit, note(f"{words} out of the study.") if status.any() else SILENCE)

    @property
    def setup(self) -> Setup:
        return self.shared.setup

    def with_truth(
        self, values: np.ndarray, mean: np.ndarray, options: CompareOptions
    ) -> tuple["SharedStudy", np.ndarray]:
        """The true parameters are those fitted to the true means (N,). Every fit starts there.

        The true functions (B, K) come back `with_parameters`.
        """
        fit = self._fitted(self.setup.problem.replace(value=mean), options)
        if fit.status.any():
            raise InputError("The fit does not converge on this --truth. Give one that it can fit.")
        remarks = self.remarks
        if fit.chi2 > 1e-3:
            remarks += note(
                "The truth does not follow --common or --form exactly. The true parameters are "
                f"those that fit it best, with χ² = {fit.chi2:.3g}."
            )
        constraints = dataclasses.replace(self.shared.constraints, start=np.asarray(fit.parameters))
        truth = np.asarray(with_parameters(values, constraints.reported(constraints.start)))
        return SharedStudy(self.shared._replace(constraints=constraints), fit, remarks), truth

    def contender(
        self, method: Choice, experiment: Experiment, options: CompareOptions
    ) -> StudiedMethod:
        constraints, scale = self.shared.constraints, options.error_scale
        if method.kind == "chi2":
            of_means = self._fitted(experiment.problem, options)
            return StudiedMethod(SharedMethod(scale), constraints, of_means, SILENCE)
        from bayes_sf.preparation.posterior.inference import shared_model, study_plan

        prior = options.prior
        model = shared_model(self.shared, self.fit, prior, options, experiment.exposure)
        plan = study_plan(model, options)
        sampling = Sampling(str(prior).lower() == "flat", model.likelihood.name, options.nu, plan)
        how = f"{plan.draws} exact draws" if plan.exact else f"one NUTS chain of {plan.draws} draws"
        stated = note(f"{method.label}: the prior is {model.prior.words}; the posterior is {how}.")
        return StudiedMethod(SharedMethod(scale, sampling), constraints, None, stated, draws=True)

    def _fitted(self, problem: Problem, options: CompareOptions) -> Estimate:
        return fit_once(problem, self.shared.constraints, options.error_scale)
