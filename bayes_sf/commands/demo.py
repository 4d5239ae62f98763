"""``bayes-sf demo``: a fit, a posterior and pseudo-experiments on built-in synthetic data.

Its time goes into compiling and drawing, which one process does on one core. So on a CPU a second
process makes the pseudo-experiments meanwhile.
"""

from functools import partial
from pathlib import Path

import jax

from bayes_sf import devices, second_process
from bayes_sf.commands import output
from bayes_sf.commands.command import COMMANDS, Input
from bayes_sf.commands.output import Output
from bayes_sf.report import files, text
from bayes_sf.results.result import Result
from bayes_sf.studies.synthetic import synthetic


def demo(*, out: str = "results/demo", seed: int = 0, device: str | None = None) -> int:
    """Fit, sample and compare on built-in synthetic data, and write a report.

    Args:
        out: The folder for the report and its files.
        seed: The seed of every random number.
        device: cpu or gpu.
    """
    _configure(device)
    for kind in ("fit", "sample", "compare"):
        output.checked(Output(out=out), kind)
    with second_process.running(__name__):
        study = partial(_compare, seed, device)
        wait_for_study = second_process.submit(study) if jax.default_backend() == "cpu" else study
        data = synthetic(sources={"normalization": 0.01}, seed=seed)
        output.say("Note", "The data are synthetic: σ = Y₊ f(x) + Y₋ g(x), at 20 x by 10 y values.")
        fit = partial(_run, "fit", [data], seed=seed)
        sample = partial(_run, "sample", [data], seed=seed, prior="power-law")
        results: list[Result] = []
        for step in (fit, sample, wait_for_study):
            result = step()
            print(text.as_text(result, result.sections()[:1]), end="\n\n", flush=True)
            output.say("Warning", *result.info["warnings"])
            report = files.save_folder(result, Path(out), earlier=results, formats=["png"])
            results.append(result)
    output.say("Report", report)
    return 0 if all(result.converged for result in results) else 1


def _configure(device: str | None) -> None:
    devices.keep_compilations()
    devices.configure(device)
    # On so few points, optimizing the machine code takes longer than running it.
    jax.config.update("jax_disable_most_optimizations", True)


def _run(name: str, inputs: list[Input], **options: object) -> Result:
    return COMMANDS[name].run(inputs, COMMANDS[name].options(**options))


def _compare(seed: int, device: str | None) -> Result:
    _configure(device)
    return _run("compare", [], toys=2000, seed=seed)
