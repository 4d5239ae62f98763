"""Whether draws can be trusted: R-hat, effective sample sizes (ESS), BFMI and leave-one-out.

All use of ArviZ is here, in a form that works with 0.23 and with 1.x.

R-hat and ESS are those of split, rank-normalized chains (Vehtari et al., arXiv:1903.08008). NumPyro
computes them for thousands of quantities in one call. That tells the chains when to stop, and finds
the worst quantities. On those ArviZ, which takes one quantity at a time, then gives the verdict.

Power scaling tells whether the data or the prior decide a quantity.
This is the sensitivity of Kallioinen et al., arXiv:2107.14054. The prior, or the likelihood, is
raised to a power α near 1. The sensitivity is the cumulative Jensen-Shannon distance that the
posterior then moves, for each doubling of α.

Reweighting the draws, as ArviZ does, gives it with a noise that grows as the root of the number of
unknowns, and at a few hundred the noise is all there is. So the two leading terms are estimated
instead. For a quantity z, made a unit normal by its ranks, and a log-density ``−|u|² / 2``, a unit
of ln α

- moves the mean of z by ``−ū · cov(u, z)``, and
- takes ``|cov(u, z)|²`` from its variance. That is this density's share in the precision of z.

The sources' own constraints are measurements, and count with the likelihood.
"""

import heapq
import importlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special
from scipy.special import logsumexp

from bayes_sf.array_checks import Numbers
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.sites import Sites
from bayes_sf.devices import cores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The quantiles at which the tail ESS is taken.
TAILS = (0.05, 0.95)
# The size of one block of quantities, chosen so that it fits the processor's cache.
_BLOCK = 100_000
# How many quantities `clearly_unmixed` ranks.
_SUSPECTS = 12

Groups = Mapping[str, xr.Dataset]
Totals = dict[str, float]
_Untyped: TypeAlias = Any
"""ArviZ's containers and plots, which have no types and differ between its generations."""
_OLD = version("arviz").startswith("0.")
# A run has converged up to this R-hat, and from this ESS for each chain and this BFMI.
RHAT, ESS_PER_CHAIN, BFMI = 1.01, 100, 0.3
_BY_DRAW = ("chain", "draw")
# How many of the worst quantities ArviZ judges, for each diagnostic.
_WORST = 4
# A fifth of the draws, and at least five, make the tail to which a Pareto distribution is fitted.
_FEWEST_FOR_PARETO = 25
# The most log-likelihoods that ArviZ gets at once.
_LOO_BLOCK = 1_000_000


def measure(draws: np.ndarray) -> np.ndarray:
    """Return (3, ...) R-hat, bulk ESS and tail ESS of draws (chain, draw, ...).

    All are NaN for a quantity with a NaN draw. One that never moves has no R-hat.
    """
    chains, length = draws.shape[:2]
    flat = np.moveaxis(draws.reshape(chains, length, -1), -1, 0)
    width = max(_BLOCK // (chains * length), 1)
    blocks = [flat[first : first + width] for first in range(0, len(flat), width)]
    with ThreadPoolExecutor(cores()) as pool:
        found = np.hstack([np.zeros((3, 0)), *pool.map(_of_block, blocks)])
    return found.reshape(3, *draws.shape[2:])


def clearly_unmixed(draws: np.ndarray) -> bool:
    """Tell cheaply whether draws (chain, draw, ...) fail R-hat. False does not mean that they pass.

    Only the few quantities are ranked whose half-chains differ most in their mean or spread.
    """
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    halves = [half for chain in flat[:, : length // 2 * 2] for half in np.split(chain, 2)]
    middles, spreads = (np.array([of(half, axis=0) for half in halves]) for of in (np.mean, np.std))
    with np.errstate(all="ignore"):
        apart = np.fmax(middles.std(axis=0), spreads.std(axis=0)) / spreads.mean(axis=0)
    suspects = np.argsort(-np.nan_to_num(apart))[:_SUSPECTS]
    return bool(np.any(measure(flat[..., suspects])[0] > RHAT))


def _of_block(block: np.ndarray) -> np.ndarray:
    """Return (3, V) what `measure` does, for draws (V, chain, draw)."""
    draws = np.ascontiguousarray(block, float)
    halves = _split(draws)
    scores = _normal_scores(halves)
    with np.errstate(all="ignore"):
        # R-hat needs two chains, so the halves of a single chain are compared.
        rhat = _rank_rhat(halves, scores) if draws.shape[1] > 1 else _rank_rhat(_split(halves))
        edges = np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)
        tail = np.minimum(*(_effective_size((halves <= edge).astype(float)) for edge in edges))
        found = np.stack([rhat, _effective_size(scores), tail])
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, found)


def _split(draws: np.ndarray) -> np.ndarray:
    """Make two chains of the halves of each: (V, C, D) becomes (V, 2 C, D // 2)."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank in all chains. Ties share a rank."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], np.argsort(flat)
    # A run of equal draws has the mean of its first and last places as its rank.
    rising = np.take_along_axis(flat, order, 1)
    rises = np.pad(rising[:, 1:] != rising[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(rises[:, :-1] * np.arange(size), 1)
    last = size - 1 - np.maximum.accumulate(rises[:, :0:-1] * np.arange(size), 1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[first + last], 1)
    return scores.reshape(draws.shape)


def _rank_rhat(halves: np.ndarray, scores: np.ndarray | None = None) -> np.ndarray:
    """Return (V,) the worse of the R-hats for the location and, by folding, for the spread."""
    if halves.shape[-1] < 2:
        return np.full(len(halves), np.nan)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    both = (_normal_scores(halves) if scores is None else scores, _normal_scores(folded))
    return np.fmax(*(gelman_rubin(np.moveaxis(each, 0, -1)) for each in both))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Return (V,) the ESS of draws (V, chain, draw). As in ArviZ, it is n log₁₀ n at most."""
    size = draws[0].size
    time = size / effective_sample_size(np.moveaxis(draws, 0, -1))
    moves = np.ptp(draws, axis=(1, 2)) > 0
    return np.where(moves, size / np.maximum(time, 1 / np.log10(size)), size)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence ArviZ, whose warnings the callers put in their own words."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def arviz(plots: bool = False) -> ModuleType:
    """Import ArviZ. That takes a second, of which 1.x saves a third without its plots."""
    with _quiet():
        return importlib.import_module("arviz" if plots or _OLD else "arviz_stats")


def visible(draws: xr.Dataset) -> xr.Dataset:
    """Drop the sites named ``_…``, which only the sampler and predictions need."""
    return draws.drop_vars([name for name in draws.data_vars if str(name).startswith("_")])


def numbered(group: xr.Dataset) -> xr.Dataset:
    """Number each dimension that has no coordinate, as ArviZ expects."""
    plain = [name for name in group.dims if name not in group.coords]
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in plain})


def _container(groups: Groups) -> _Untyped:
    with _quiet():
        return arviz().InferenceData(**groups) if _OLD else xr.DataTree.from_dict(dict(groups))


def convergence(draws: xr.Dataset) -> dict[str, dict[str, np.ndarray]]:
    """`measure` every variable. The keys are ``rhat``, ``bulk`` and ``tail``, and then its name."""
    found = {str(n): measure(a.transpose(*_BY_DRAW, ...).to_numpy()) for n, a in draws.items()}
    keys = enumerate(("rhat", "bulk", "tail"))
    return {key: {name: each[i] for name, each in found.items()} for i, key in keys}


def worst(draws: xr.Dataset, screened: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, float]:
    """Return ArviZ's highest R-hat and lowest ESS, among the worst that `convergence` found.

    A prior may fix a quantity, which then has no R-hat. If all are fixed, R-hat is infinite.
    """

    def suspects(key: str, sign: int) -> list[np.ndarray]:
        ranked = (
            (sign * value, name, place)
            for name, values in screened[key].items()
            for place, value in np.ndenumerate(values)
            if not math.isnan(value)
        )
        return [
            np.asarray(draws[name].transpose(..., *_BY_DRAW)[place], float)
            for _, name, place in heapq.nsmallest(_WORST, ranked)
        ]

    with _quiet():
        # R-hat needs two chains, so the halves of a single chain are compared.
        apart = [each if len(each) > 1 else _split(each[None])[0] for each in suspects("rhat", -1)]
        rhat = [arviz().rhat(each) for each in apart]
        bulk = [arviz().ess(each, method="bulk") for each in suspects("bulk", 1)]
        tail = [arviz().ess(each, method="tail", prob=TAILS) for each in suspects("tail", 1)]
    return {
        "rhat": float(np.nanmax(rhat)) if np.isfinite(rhat).any() else math.inf,
        "ess_bulk": float(np.nanmin([*bulk, math.inf])),
        "ess_tail": float(np.nanmin([*tail, math.inf])),
    }


def relative_efficiency(draws: xr.Dataset) -> float:
    """Return LOO's ``reff`` as ArviZ takes it: the quantities' mean ESS, for each draw."""
    if draws.sizes["chain"] == 1:
        return 1.0
    with _quiet():
        sizes = arviz().ess(visible(draws), method="mean")
    mean = np.nanmean(np.concatenate([each.to_numpy().ravel() for each in sizes.values()]))
    return float(mean) / (draws.sizes["chain"] * draws.sizes["draw"])


def bfmi(statistics: xr.Dataset) -> float:
    """Return the chains' lowest Bayesian fraction of missing information (arXiv:1604.00695)."""
    with _quiet():
        found = arviz().bfmi(_container({"sample_stats": statistics[["energy"]]}))
    return float(np.min(found if _OLD else found["energy"].to_numpy()))


def loo(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray, Totals]:
    """Cross-validate by ArviZ's Pareto-smoothed importance sampling (PSIS-LOO, arXiv:1507.04544).

    Args:
        log_likelihood: (chain, draw, N) of each point.
        efficiency: The share of the draws that is effective.

    Returns:
        (N,) elpd, the expected log-density of each point, given the others. (N,) the Pareto shape
        k, which is infinite where no tail could be fitted and the weights stay unsmoothed. The
        totals: ``elpd``, its error ``se``, the effective parameters ``p``, and the highest reliable
        k, ``k_limit``.
    """
    logs = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    count, points = logs.shape
    elpd, k = np.zeros(points), np.full(points, np.inf)
    smoothed = np.zeros(points, bool)
    if count >= _FEWEST_FOR_PARETO:
        # ArviZ 1.x refuses a tail of equal weights, which a chain that stuck may give.
        smoothed = np.sum(logs == logs.min(axis=0), axis=0) < min(count // 5, 2 * count**0.5)
    elpd[~smoothed] = math.log(count) - logsumexp(-logs[:, ~smoothed], axis=0)
    p = np.sum(logsumexp(logs[:, ~smoothed], axis=0) - math.log(count) - elpd[~smoothed])
    # In blocks, since ArviZ makes several copies of what it is given.
    for rows in np.array_split(np.flatnonzero(smoothed), 1 + smoothed.sum() * count // _LOO_BLOCK):
        if not len(rows):
            continue
        some = ((*_BY_DRAW, "point"), log_likelihood[..., rows].astype(float))
        data = _container({"log_likelihood": numbered(xr.Dataset({"value": some}))})
        with _quiet():
            found = arviz().loo(data, pointwise=True, reff=efficiency)
        elpd[rows] = found.loo_i if _OLD else found.elpd_i
        k[rows] = np.nan_to_num(found.pareto_k, nan=np.inf, posinf=np.inf)
        p += found.p_loo if _OLD else found.p
    totals = {
        "elpd": elpd.sum(),
        "se": np.sqrt(points * elpd.var(ddof=int(points > 1 and not _OLD))),
        "p": p,
        "k_limit": min(1 - 1 / math.log10(count), 0.7),
    }
    return elpd, k, {name: float(value) for name, value in totals.items()}


def summary(draws: xr.Dataset) -> pd.DataFrame:
    """Make ArviZ's summary, with the same columns in either generation and the 68 % interval."""
    draws = visible(draws)
    with _quiet():
        table = arviz().summary(_container({"posterior": draws}), round_to="none")
        edges = draws.quantile([0.158655, 0.841345], ("chain", "draw")).transpose(..., "quantile")
    interval = np.concatenate([edges[name].to_numpy().reshape(-1, 2) for name in draws])
    table = pd.DataFrame(table).astype(float).assign(lower68=interval[:, 0], upper68=interval[:, 1])
    return table[["mean", "sd", "lower68", "upper68", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]]


def plot(kind: str, groups: Groups, size: tuple[float, float]) -> "Figure":
    """Draw ArviZ's ``trace``, ``rank`` or ``energy`` plot as a Matplotlib figure."""
    return _figure(getattr(arviz(plots=True), f"plot_{kind}"), _container(groups), size)


def plot_forest(draws: Mapping[str, xr.Dataset], size: tuple[float, float]) -> "Figure":
    """Draw the intervals of several sets of draws, side by side."""
    count = min(dataset.sizes["chain"] * dataset.sizes["draw"] for dataset in draws.values())

    def one_chain(dataset: xr.Dataset) -> xr.Dataset:
        # ArviZ 1.x draws nothing for sets of different shapes.
        flat = {name: array.to_numpy().reshape(1, -1) for name, array in dataset.items()}
        thinned = {
            k: (("chain", "draw"), v[:, :: v.size // count][:, :count]) for k, v in flat.items()
        }
        return xr.Dataset(thinned, {"chain": [0], "draw": range(count)})

    models = {name: _container({"posterior": one_chain(each)}) for name, each in draws.items()}
    if _OLD:
        options = {"model_names": list(models), "combined": True, "textsize": 9}
        return _figure(arviz(plots=True).plot_forest, list(models.values()), size, **options)
    return _figure(arviz(plots=True).plot_forest, models, size, combined=True)


def _figure(
    function: Callable[..., _Untyped], data: _Untyped, size: tuple[float, float], **options: object
) -> "Figure":
    import matplotlib.pyplot as plt

    with _quiet(), plt.ioff():
        if _OLD:
            figure = np.ravel(function(data, figsize=size, show=False, **options))[0].figure
            figure.tight_layout()
        else:
            layout = {"figure_kwargs": {"figsize": size, "layout": "constrained"}}
            collection = function(data, backend="matplotlib", **layout, **options)
            if isinstance(data, dict):
                collection.add_legend("model")
            figure = collection.viz["figure"].item()
    plt.close(figure)
    return figure


# The work grows as the square of the number of draws, so more than these are thinned.
_MOST_DRAWS = 2000
# The most numbers that are worked on at once.
_SENSITIVITY_BLOCK = 4_000_000
# The distance is relative to the range of the draws, which for a few thousand is ±3.6.
_REACH = 3.6


def sensitivities(
    model: Model, sites: Sites, log_prior: Sites, quantities: Sequence[np.ndarray]
) -> np.ndarray:
    """Return (2, V) the sensitivities to the prior and to the likelihood, of V quantities in all.

    The sites, the terms of ``log_prior`` and the quantities are all (chain, draw, ...).
    """
    chains, length = quantities[0].shape[:2]
    step = math.ceil(chains * length / _MOST_DRAWS)

    def thinned(array: Numbers) -> np.ndarray:
        """Copy to (D, n), with the first halves of the chains in the first half of the rows."""
        return np.concatenate(np.asarray(array).reshape(chains, length, -1).swapaxes(0, 1)[::step])

    # The means become residuals, in units of the noise, in place.
    residuals, value = thinned(sites["mean"]), np.asarray(model.problem.value)
    middle, count = residuals.mean(axis=0, dtype=float), len(residuals)
    for some in _blocks(residuals, axis=0):
        some[:] = jax.jit(Likelihood.standardize)(
            model.likelihood, (value - some).T, middle, value
        ).T
    shifts = [thinned(sites["shifts"])] if "shifts" in sites else []
    of_likelihood = _response([*_blocks(residuals, axis=1), *shifts], count)
    normal = (HYPER, WEIGHTS) if model.prior.process else ()
    of_prior = _response([thinned(sites[name]) for name in normal], count)
    # The prior's other terms have no such form. They act through their covariance with z and z².
    terms = (thinned(term) for name, term in log_prior.items() if name not in (*normal, "shifts"))
    rest = sum((term.sum(axis=1) for term in terms), np.zeros(count))
    rest = (rest - rest.mean()).astype(np.float32) / count
    levels = special.ndtri((np.arange(count) + 0.5) / count)

    def both(draws: np.ndarray) -> np.ndarray:
        z = np.empty(draws.shape[::-1], np.float32)
        np.put_along_axis(z, np.argsort(np.ascontiguousarray(draws.T)), levels / levels.std(), 1)
        moved, narrowed = of_prior(z.T)
        prior = distance(moved + z @ rest, narrowed - z**2 @ rest)
        return np.stack([prior, distance(*of_likelihood(z.T))])

    return np.hstack([both(some) for each in quantities for some in _blocks(thinned(each), axis=1)])


def _blocks(array: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(
        array, min(1 + array.size // _SENSITIVITY_BLOCK, array.shape[axis] or 1), axis
    )


def _response(
    parts: Sequence[np.ndarray], count: int
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Return the map from draws z (D, V) to the move of their mean and their loss of variance (V,).

    ``parts`` are (D, n) pieces of u, and ``count`` is D. The loss is a product of estimates from
    the two halves of the draws, which lacks the noise that a square would add up.
    """
    half = count // 2
    pull, across = np.zeros(count, np.float32), np.zeros((half, count - half), np.float32)
    for u in parts:
        centre = u.mean(axis=0, dtype=float)
        pull -= (u - centre) @ centre / count
        first, second = ((v - v.mean(axis=0)).astype(np.float32) for v in np.split(u, [half]))
        across += first @ second.T / across.size
    return lambda z: (pull @ z, np.maximum(np.sum(z[:half] * (across @ z[half:]), axis=0), 0))


def distance(moved: np.ndarray, narrowed: np.ndarray) -> np.ndarray:
    """Return the sensitivity of a unit normal whose mean moves, and whose variance falls, by these.

    Both changes are for a unit of ln α. With P the distribution function and δP its change, the
    result is ``√(ln 2 ∫ δP²/P dz / 8 ∫ P dz)``, or the same for −z if that is larger.
    """
    z, dz = np.linspace(-_REACH, _REACH, 400, retstep=True)
    weight = np.exp(-(z**2)) / (2 * math.pi) / special.ndtr(z) * dz
    plain, odd, even = (abs(weight @ z**power) for power in range(3))
    square = moved**2 * plain + np.abs(moved * narrowed) * odd + narrowed**2 / 4 * even
    return np.sqrt(math.log(2) * square / (8 * _REACH))
