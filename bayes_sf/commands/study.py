"""What ``compare`` and ``calibrate`` share: pseudo-experiments on the kinematics of some data.

Both read their inputs, leave out the cells that cannot be solved, build an `Experiment` with the
noise that the options ask for, and `run` a batch function on it, with a bar and a checkpoint.
"""

import dataclasses
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_sf.array_checks import PyTree
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.commands import progress
from bayes_sf.commands.command import Input
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.estimators.cell import cell_status
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import beside_card, choice, integer, number, text
from bayes_sf.preparation.setup import Setup, restrict
from bayes_sf.results.labels import provenance
from bayes_sf.studies import parallel
from bayes_sf.studies.toys import NOISES, Experiment

_HASHED_NAMES = {"Pseudo-experiments": "CompareOptions", "Calibration": "StudyOptions"}
"""For the title of each study, the name that stored checkpoints have hashed. Never change it."""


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
    """Read the inputs. Without any, return None: the study then makes synthetic data."""
    if inputs:
        return read_inputs(inputs, options)
    if unused := options.changed().keys() & ReadOptions.declared().keys():
        raise InputError(f"--{min(unused)} says how to read an input. Give one, or drop this.")
    return None


def left_out(status: np.ndarray) -> Remarks:
    """Say how many cells have a status (B,) that keeps them out of the study."""
    words = f"{np.count_nonzero(status)} of {len(status)} cells cannot be solved, and are left out"
    return note(f"{words} of the study.") if status.any() else SILENCE


def solvable(setup: Setup) -> Setup:
    """Keep the cells whose points separate the functions."""
    status = np.asarray(run_once(cell_status, setup.problem))
    return restrict(setup, status == 0).with_remarks(left_out(status)) if status.any() else setup


def experiment_of(
    setup: Setup, mean: np.ndarray, options: StudyOptions, errors: str = "true"
) -> tuple[Experiment, Setup]:
    """Return the experiment around the true means (N,), and the setup with those as its values."""
    counting = options.likelihood == "poisson" or options.exposure is not None
    noise = options.noise or ("poisson" if counting else "normal")
    if counting and noise != "poisson":
        raise InputError(f"{noise} noise gives no counts. Use --noise poisson.")
    from_data = options.exposure is None and noise == "poisson"
    exposure = setup.exposure() if from_data else options.exposure
    problem = setup.problem.replace(value=mean)
    experiment = Experiment.of(
        problem, options.seed, noise, nu=options.nu, exposure=exposure, errors=errors
    )
    return experiment, dataclasses.replace(setup, problem=experiment.problem)


def run(
    title: str,
    batch: parallel.Batch,
    constants: tuple[Experiment, *tuple[PyTree, ...]],
    options: StudyOptions,
    toys: int,
    size: int,
    built_in: bool,
    forms: str = "",
) -> parallel.Sums:
    """Sum a batch function over ``toys`` pseudo-experiments, ``size`` at a time.

    Unless it is ``built_in`` it calls a user's function. It is then traced anew, so that the
    function reads its present values, and a checkpoint holds the hash of its program. ``forms`` is
    such a hash of the user's forms.
    """
    hashes, path = {}, options.checkpoint
    if path is not None:
        code = "" if built_in else parallel.digest(batch, constants, np.arange(size))
        hashes = _fingerprints(title, options, constants[0]) | {"_code": code + forms}
    batch = batch if built_in else partial(batch)
    with progress.bar(title, toys) as advance:
        return parallel.accumulate(
            batch, constants, size, toys, advance, options.chunk, path, hashes
        )


def _fingerprints(title: str, options: StudyOptions, experiment: Experiment) -> dict[str, str]:
    """Hash the options and arrays that decide a study. Stored checkpoints rely on each detail."""
    given = provenance(options, options.seed)["options"]
    deciding = sorted(
        item for item in given.items() if item[0] not in ("toys", "chunk", "checkpoint")
    )
    # An Optax optimizer prints with addresses, which differ from run to run.
    words = re.sub(r" at 0x[0-9a-fA-F]+", "", _HASHED_NAMES[title] + repr(deciding))
    problem = experiment.problem
    noise = (problem.error, problem.sources, problem.relative_sources, problem.covariance)
    study = parallel.fingerprint(words, (problem.design, problem.value, problem.cell, *noise))
    further = parallel.fingerprint("", (problem.offset, problem.abscissa, experiment.exposure))
    return {"_study": study, "_arrays": further}
