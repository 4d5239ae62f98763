"""``positive-smooth`` on the world's protons, beside NumPyro's plain NUTS on the same model.

Each side counts its lowest effective sample size, over F2 and FL in every cell, for each second
from reading the files to the last draw. Plain NUTS is stopped after ten minutes.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS

import bayes_sf as sf
from bayes_sf.bayes.inference import infer
from bayes_sf.bayes.options import PosteriorOptions
from bayes_sf.data.reading import read_inputs
from benchmarks import world
from benchmarks.tools import SHARED, Rows, in_process, once, seconds, times

CHAINS, WARMUP, SECONDS = 2, 500, 600
"""Of plain NUTS. More chains than cores would only spend more of the time on warming up."""
_OPTIONS = {**world.OPTIONS, "prior": "positive-smooth"}
_FEWEST_DRAWS = 8


def _ours(files: list[str]) -> np.ndarray:
    tree = sf.sample(files, **_OPTIONS)
    assert sf.Result(tree).converged
    return np.stack([tree["posterior"][name] for name in ("F2", "FL")], axis=-1)


def _plain(files: list[str], limit: float, warmup: int) -> np.ndarray:
    """(chains, draws, B, K). `MCMC` cannot stop at a time, so this takes its steps one by one."""
    deadline, options = time.monotonic() + limit, PosteriorOptions(**_OPTIONS)
    kernel = NUTS(infer(read_inputs(files, options), options).model)
    states = [kernel.init(jax.random.key(i), warmup, None, (), {}) for i in range(CHAINS)]

    def step(state: tuple) -> tuple[tuple, jax.Array]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)["functions"]

    compiled = jax.jit(step).lower(states[0]).compile()

    def chain(state: tuple) -> list[np.ndarray]:
        draws = []
        while time.monotonic() < deadline:
            state, functions = compiled(state)
            draws.append(np.asarray(functions))
        return draws

    with ThreadPoolExecutor(CHAINS) as pool:
        chains = list(pool.map(chain, states))
    return np.array([each[warmup : min(map(len, chains))] for each in chains])


def measure(side: str, files: list[str], limit: float, warmup: int) -> list[object]:
    """The seconds, the lowest ESS, the highest R-hat, and the means with their errors."""
    total, draws = once(lambda: _ours(files) if side == "ours" else _plain(files, limit, warmup))
    if draws.shape[1] < _FEWEST_DRAWS:
        return [total, 0.0, np.inf, [], []]
    # The estimate of a stuck chain's size can be negative or NaN. It holds one draw.
    sizes = np.fmax(effective_sample_size(draws), 1)
    mean, error = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(sizes)
    return [total, sizes.min(), split_gelman_rubin(draws).max(), mean.tolist(), error.tolist()]


def beside_plain(files: list[str], limit: float = SECONDS, warmup: int = WARMUP) -> Rows:
    (total, size, _, mean, error), (plain_total, plain_size, rhat, plain_mean, plain_error) = (
        in_process("nuts.measure", side, files, limit, warmup) for side in ("ours", "plain")
    )
    ours, theirs = size / total, plain_size / plain_total
    reached = f"{theirs:.2g}/s: ESS {plain_size:.0f}, R-hat {rhat:.3f}"
    if not plain_size:
        reached = f"still warming up after {seconds(plain_total)}"
    elif rhat > 1.01 or plain_size < 400:
        reached += f", not converged in {seconds(plain_total)}"
    if rhat < 1.05:
        assert np.abs(np.subtract(mean, plain_mean) / np.hypot(error, plain_error)).max() < 6
    cells = [f"{ours:.3g}/s in {seconds(total)}", "included", "plain NumPyro NUTS", reached]
    return [["Lowest ESS, world `positive-smooth`", *cells, times(ours / theirs) if theirs else ""]]


def run() -> Rows:
    if not SHARED.exists():
        return []
    with tempfile.TemporaryDirectory() as folder:
        return beside_plain(world.inputs(Path(folder)))
