"""What ``compare`` and ``calibrate`` share: pseudo-experiments on the kinematics of some data."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayes_sf.bayes.options import ModelOptions
from bayes_sf.commands.command import Input
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.estimators.cell import cell_status
from bayes_sf.messages import InputError, note
from bayes_sf.options import beside_card, choice, integer, number, text
from bayes_sf.preparation.setup import Setup, restrict
from bayes_sf.results.labels import provenance
from bayes_sf.studies import parallel
from bayes_sf.studies.toys import NOISES, Experiment

if TYPE_CHECKING:
    from bayes_sf.studies.parallel import Schedule


class StudyOptions(ModelOptions):
    """Pseudo-experiments"""

    toys = integer("The number of pseudo-experiments.", None)
    noise = choice(NOISES, "noise", "normal, log-normal, student-t or poisson.", None)
    exposure = number(
        "Expected counts per unit of value, for Poisson noise on data with no such column.", None
    )
    chunk = integer(
        "Pseudo-experiments between two updates of the progress bar and the checkpoint.", None
    )
    checkpoint = text(
        "A file in which a long study saves its progress, and from which it resumes.",
        None,
        beside_card,
    )


def read_if_given(inputs: Sequence[Input], options: StudyOptions) -> Measurements | None:
    """Without inputs a study runs on the built-in synthetic data."""
    if inputs:
        return read_inputs(inputs, options)
    if unused := options.changed().keys() & ReadOptions.declared().keys():
        raise InputError(f"--{min(unused)} says how to read an input. Give one, or drop this.")
    return None


def solvable(setup: Setup) -> Setup:
    keep = run_once(cell_status, setup.problem) == 0
    if keep.all():
        return setup
    left_out = (
        f"{np.sum(~keep)} of {len(keep)} cells cannot be solved, and are left out of the study."
    )
    return restrict(setup, keep).with_remarks(note(left_out))


def experiment_of(
    setup: Setup, mean: np.ndarray, options: StudyOptions, errors: str = "true"
) -> Experiment:
    counting = options.likelihood == "poisson" or options.exposure is not None
    noise = options.noise or ("poisson" if counting else "normal")
    if counting and noise != "poisson":
        raise InputError(f"{noise} noise gives no counts. Use --noise poisson.")
    from_data = options.exposure is None and noise == "poisson"
    exposure = setup.exposure() if from_data else options.exposure
    problem = setup.problem.replace(value=mean)
    return Experiment.of(
        problem, options.seed, noise, nu=options.nu, exposure=exposure, errors=errors
    )


def schedule(
    options: StudyOptions,
    toys: int,
    experiment: Experiment,
    advance: Callable[[int], None],
    truth: np.ndarray | None = None,
) -> "Schedule":
    from bayes_sf.studies.parallel import Schedule

    if options.checkpoint is None:
        return Schedule(toys, options.chunk, progress=advance)
    problem = experiment.problem
    further = (problem.offset, problem.abscissa, experiment.exposure, truth)
    identity = parallel.Identity(
        _fingerprint(options, experiment), parallel.fingerprint("", further)
    )
    return Schedule(toys, options.chunk, options.checkpoint, identity, advance)


def _fingerprint(options: StudyOptions, experiment: Experiment) -> str:
    """Stored checkpoints hold this, the class's name included, so it must not change."""
    given = provenance(options, options.seed)["options"]
    deciding = sorted(
        item for item in given.items() if item[0] not in ("toys", "chunk", "checkpoint")
    )
    # An Optax optimizer prints with addresses, which differ from run to run.
    words = re.sub(r" at 0x[0-9a-fA-F]+", "", type(options).__name__ + repr(deciding))
    problem = experiment.problem
    noise = (problem.error, problem.sources, problem.relative_sources, problem.covariance)
    arrays = (problem.design, problem.value, problem.cell, *noise)
    return parallel.fingerprint(words, arrays)
