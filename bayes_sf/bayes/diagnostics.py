"""All use of ArviZ, in a form that works with 0.23 and with 1.x.

R-hat and effective sample sizes, for thousands of quantities at once.

They are NumPyro's, which take all quantities in one call, on the split and rank-normalized chains
of Vehtari et al., arXiv:1903.08008. They tell the chains when to stop, and find the worst
quantities. On those ArviZ, which takes one quantity at a time, then gives the verdict.

How a posterior responds when its prior, or its likelihood, is raised to a power α near 1.

This is the sensitivity of Kallioinen et al., arXiv:2107.14054: the cumulative Jensen-Shannon
distance that the posterior moves, for each doubling of α. Reweighting the draws, as ArviZ does,
gives it with a noise that grows as the root of the number of unknowns, and at a few hundred the
noise is all there is. So the two leading terms are estimated instead. For a quantity z, made a unit
normal by its ranks, and a log-density ``−|u|² / 2``, a unit of ln α

- moves the mean of z by ``−ū · cov(u, z)``, and
- takes ``|cov(u, z)|²`` from its variance. That is this density's share in the precision of z.

The sources' own constraints are measurements, and count with the likelihood.

Whether draws can be trusted: R-hat, ESS, BFMI and LOO.
"""

import importlib
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats
from scipy.special import logsumexp

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.sites import Sites
from bayes_sf.devices import cores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


TAILS = (0.05, 0.95)
# The numbers in one block of quantities, which then stays in the processor's cache.
_BLOCK = 100_000
_SUSPECTS = 12


class RhatEss(NamedTuple):
    """NaN for a quantity with a NaN draw. One that never moves has no R-hat."""

    rhat: np.ndarray
    bulk: np.ndarray
    tail: np.ndarray


def measure(draws: np.ndarray) -> RhatEss:
    """For draws (chain, draw, ...), arrays (...)."""
    with ThreadPoolExecutor(cores()) as pool:
        found = np.hstack([np.zeros((3, 0)), *pool.map(_of_block, _blocks(draws))])
    return RhatEss(*found.reshape(3, *draws.shape[2:]))


def worst_rhat(draws: np.ndarray) -> float:
    """Of the few quantities that look worst without ranks: a lower bound on all, and cheap."""
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    halves = [half for chain in flat[:, : length // 2 * 2] for half in np.split(chain, 2)]
    middles, spreads = (np.array([of(half, axis=0) for half in halves]) for of in (np.mean, np.std))
    with np.errstate(all="ignore"):
        apart = np.fmax(middles.std(axis=0), spreads.std(axis=0)) / spreads.mean(axis=0)
    suspects = np.argsort(-np.nan_to_num(apart))[:_SUSPECTS]
    return float(np.nanmax(measure(flat[..., suspects]).rhat, initial=0))


def _blocks(draws: np.ndarray) -> list[np.ndarray]:
    """Views (V, chain, draw) of draws (chain, draw, ...)."""
    chains, length = draws.shape[:2]
    flat = np.moveaxis(draws.reshape(chains, length, -1), -1, 0)
    width = max(_BLOCK // (chains * length), 1)
    return [flat[first : first + width] for first in range(0, len(flat), width)]


def _of_block(block: np.ndarray) -> np.ndarray:
    """(3, V) for draws (V, chain, draw)."""
    draws = np.ascontiguousarray(block, float)
    halves = split(draws)
    scores = _normal_scores(halves)
    with np.errstate(all="ignore"):
        # One chain has none to compare with, so its halves stand in for two.
        rhat = _rank_rhat(halves, scores) if draws.shape[1] > 1 else _rhat_of_one(halves)
        edges = np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)
        tail = np.minimum(*(_effective_size((halves <= edge).astype(float)) for edge in edges))
        found = np.stack([rhat, _effective_size(scores), tail])
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, found)


def split(draws: np.ndarray) -> np.ndarray:
    """(V, 2 C, D // 2) the two halves of each chain."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw as the normal quantile of its rank in all chains. Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    ranks = stats.rankdata(flat, axis=1).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (flat.shape[1] + 1 / 4))


def _rank_rhat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The worse of R-hat for the location and, from the folded draws, for the spread."""
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_rhat(scores), _rhat(_normal_scores(folded)))


def _rhat_of_one(halves: np.ndarray) -> np.ndarray:
    if halves.shape[-1] < 4:
        return np.full(len(halves), np.nan)
    quarters = split(halves)
    return _rank_rhat(quarters, _normal_scores(quarters))


def _rhat(draws: np.ndarray) -> np.ndarray:
    """(V,) for draws (V, chain, draw)."""
    return gelman_rubin(np.moveaxis(draws, 0, -1))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """(V,) for draws (V, chain, draw). As in ArviZ, n draws count as n log₁₀ n at most."""
    size = draws[0].size
    time = size / effective_sample_size(np.moveaxis(draws, 0, -1))
    moves = np.ptp(draws, axis=(1, 2)) > 0
    return np.where(moves, size / np.maximum(time, 1 / np.log10(size)), size)


Groups = Mapping[str, xr.Dataset]
_Untyped: TypeAlias = Any
"""ArviZ's containers and plots, which have no types and differ between its generations."""
_OLD = version("arviz").startswith("0.")
RHAT, ESS_PER_CHAIN, BFMI = 1.01, 100, 0.3
_BY_DRAW = ("chain", "draw")
# How many of the worst quantities ArviZ judges, for each diagnostic.
_WORST = 4
# A fifth of the draws, and at least five, make the tail to which a Pareto distribution is fitted.
_FEWEST_FOR_PARETO = 25
_LOO_BLOCK = 1_000_000


@contextmanager
def _quiet() -> Iterator[None]:
    """ArviZ's warnings come back as our own plain words."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def arviz(plots: bool = False) -> ModuleType:
    """Importing it takes a second, of which 1.x saves a third without its plots."""
    with _quiet():
        return importlib.import_module("arviz" if plots or _OLD else "arviz_stats")


def visible(draws: xr.Dataset) -> xr.Dataset:
    """Without the sites named ``_…``, which are kept only for NumPyro's sake."""
    return draws.drop_vars([name for name in draws.data_vars if str(name).startswith("_")])


def _container(groups: Groups) -> _Untyped:
    with _quiet():
        return arviz().InferenceData(**groups) if _OLD else xr.DataTree.from_dict(dict(groups))


def convergence(draws: xr.Dataset) -> dict[str, xr.Dataset]:
    """R-hat and the bulk and tail ESS of every quantity, by `rhat_ess.measure`."""
    found: dict[str, dict[Hashable, xr.Variable]] = {key: {} for key in RhatEss._fields}
    for name, array in visible(draws).items():
        array = array.transpose("chain", "draw", ...)
        for key, values in measure(array.to_numpy())._asdict().items():
            found[key][name] = xr.Variable(array.dims[2:], values)
    labels = draws.drop_dims(["chain", "draw"]).coords
    return {key: xr.Dataset(variables, labels) for key, variables in found.items()}


def worst(draws: xr.Dataset, screened: Mapping[str, xr.Dataset]) -> dict[str, float]:
    """ArviZ's highest R-hat and lowest ESS, among the worst quantities that `convergence` found.

    A prior may fix a quantity, which then has no R-hat. If all are fixed, it is infinite.
    """
    names = list(screened["rhat"].data_vars)
    places = [(name, i) for name in names for i in np.ndindex(screened["rhat"][name].shape)]

    def suspects(key: str, sign: int) -> np.ndarray:
        found = sign * np.concatenate([screened[key][name].to_numpy().ravel() for name in names])
        rows = [places[i] for i in np.argsort(found)[:_WORST] if not np.isnan(found[i])]
        each = [draws[name].transpose(*_BY_DRAW, ...).to_numpy()[:, :, *i] for name, i in rows]
        return np.array(each, float).reshape(len(rows), draws.sizes["chain"], draws.sizes["draw"])

    def of(diagnostic: str, values: np.ndarray, **options: object) -> np.ndarray:
        if not len(values):
            return np.zeros(0)
        dataset = xr.Dataset({"v": (("quantity", *_BY_DRAW), values)}).transpose(*_BY_DRAW, ...)
        dataset = dataset.assign_coords({axis: range(dataset.sizes[axis]) for axis in _BY_DRAW})
        with _quiet():
            return getattr(arviz(), diagnostic)(dataset, **options)["v"].to_numpy()

    apart = suspects("rhat", -1)
    # One chain has none to compare with, so its halves stand in for two.
    rhat = of("rhat", apart if apart.shape[1] > 1 else split(apart))
    bulk = of("ess", suspects("bulk", 1), method="bulk")
    tail = of("ess", suspects("tail", 1), method="tail", prob=TAILS)
    return {
        "rhat": float(np.nanmax(rhat)) if np.isfinite(rhat).any() else math.inf,
        "ess_bulk": float(np.nanmin(bulk, initial=np.inf)),
        "ess_tail": float(np.nanmin(tail, initial=np.inf)),
    }


def relative_efficiency(draws: xr.Dataset) -> float:
    """LOO's ``reff``, as ArviZ takes it: the mean ESS of all quantities' means, for each draw."""
    if draws.sizes["chain"] == 1:
        return 1.0
    with _quiet():
        sizes = arviz().ess(visible(draws), method="mean")
    mean = np.nanmean(np.concatenate([each.to_numpy().ravel() for each in sizes.values()]))
    return float(mean) / (draws.sizes["chain"] * draws.sizes["draw"])


def bfmi(statistics: xr.Dataset) -> float:
    """The lowest of the chains' Bayesian fractions of missing information."""
    with _quiet():
        found = arviz().bfmi(_container({"sample_stats": statistics[["energy"]]}))
    return float(np.min(found if _OLD else found["energy"].to_numpy()))


class Loo(NamedTuple):
    elpd: np.ndarray
    """(N,) the expected log-density of each point, given the others."""
    pareto_k: np.ndarray
    """(N,) infinite where the tail could not be fitted."""
    totals: dict[str, float]
    """``elpd``, ``se``, the effective parameters ``p``, and the highest reliable k, ``k_limit``."""


def loo(log_likelihood: np.ndarray, efficiency: float) -> Loo:
    """ArviZ's PSIS-LOO for (chain, draw, N), of whose draws the share ``efficiency`` is effective.

    Where no tail can be fitted, the importance weights stay unsmoothed.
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
        group = xr.Dataset(
            {"value": ((*_BY_DRAW, "point"), log_likelihood[..., rows].astype(float))}
        )
        group = group.assign_coords({axis: range(size) for axis, size in group.sizes.items()})
        with _quiet():
            found = arviz().loo(
                _container({"log_likelihood": group}), pointwise=True, reff=efficiency
            )
        elpd[rows] = found.loo_i if _OLD else found.elpd_i
        k[rows] = np.nan_to_num(found.pareto_k, nan=np.inf, posinf=np.inf)
        p += found.p_loo if _OLD else found.p
    totals = {
        "elpd": elpd.sum(),
        "se": np.sqrt(points * elpd.var(ddof=int(points > 1 and not _OLD))),
        "p": p,
        "k_limit": min(1 - 1 / math.log10(count), 0.7),
    }
    return Loo(elpd, k, {name: float(value) for name, value in totals.items()})


def summary(draws: xr.Dataset) -> pd.DataFrame:
    """ArviZ's summary with the same columns in either generation, and the central 68 % interval."""
    draws = visible(draws)
    with _quiet():
        table = arviz().summary(_container({"posterior": draws}), round_to="none")
        edges = draws.quantile([0.158655, 0.841345], ("chain", "draw")).transpose(..., "quantile")
    interval = np.concatenate([edges[name].to_numpy().reshape(-1, 2) for name in draws])
    table = pd.DataFrame(table).astype(float).assign(lower68=interval[:, 0], upper68=interval[:, 1])
    return table[["mean", "sd", "lower68", "upper68", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]]


def plot(kind: str, groups: Groups, size: tuple[float, float]) -> "Figure":
    """The Matplotlib figure of ArviZ's ``trace``, ``rank`` or ``energy`` plot."""
    return _figure(getattr(arviz(plots=True), f"plot_{kind}"), _container(groups), size)


def plot_forest(draws: Mapping[str, xr.Dataset], size: tuple[float, float]) -> "Figure":
    """The intervals of several sets of draws, side by side."""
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


_MOST_DRAWS = 2000
_POWER_SCALING_BLOCK = 4_000_000
"""The most numbers that are worked on at once."""
# The distance is relative to the range of the draws, which for a few thousand is ±3.6.
_REACH = 3.6


def sensitivities(
    model: Model, sites: Sites, log_prior: Sites, quantities: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(V,) to the prior and to the likelihood, for quantities (chain, draw, ...), V in all.

    ``sites`` and the terms of ``log_prior`` are (chain, draw, ...).
    """
    chains, length = quantities[0].shape[:2]
    step = math.ceil(chains * length / _MOST_DRAWS)

    def thinned(array: np.ndarray | jax.Array) -> np.ndarray:
        return np.asarray(array).reshape(chains, length, -1)[:, ::step]

    shifts = [_flat(thinned(sites["shifts"]))] if "shifts" in sites else []
    residuals = _residuals(model, thinned(sites["mean"]))
    none = np.zeros((len(residuals), 0))
    of_likelihood = _Density.of([*_power_scaling_blocks(residuals, axis=1), *shifts], len(none))
    normal = (HYPER, WEIGHTS) if model.prior.process else ()
    of_prior = _Density.of([_flat(thinned(sites[name])) for name in normal], len(none))
    terms = [term for name, term in log_prior.items() if name not in (*normal, "shifts")]
    rest = np.hstack([none, *(_flat(thinned(term)) for term in terms)]).sum(axis=1)
    rest = (rest - rest.mean()).astype(np.float32) / len(rest)

    def both(some: np.ndarray) -> np.ndarray:
        z = _power_scaling_normal_scores(_flat(some))
        moved, narrowed = of_prior.response(z)
        prior = distance(moved + rest @ z, narrowed - rest @ z**2)
        return np.stack([prior, distance(*of_likelihood.response(z))])

    blocks = (some for each in quantities for some in _power_scaling_blocks(thinned(each), axis=2))
    prior, likelihood = np.hstack([both(some) for some in blocks])
    return prior, likelihood


def _flat(draws: np.ndarray) -> np.ndarray:
    """(D, n) The first half of the rows comes from the first halves of the chains."""
    return draws.swapaxes(0, 1).reshape(draws.shape[0] * draws.shape[1], draws.shape[2])


def _power_scaling_blocks(array: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(
        array, min(1 + array.size // _POWER_SCALING_BLOCK, array.shape[axis] or 1), axis
    )


def _residuals(model: Model, means: np.ndarray) -> np.ndarray:
    """(D, N) in units of the noise, from the means (chain, draw, N)."""
    value, middle = np.asarray(model.problem.value), means.mean((0, 1), dtype=float)
    residuals, done = np.empty((means[..., 0].size, len(value)), np.float32), 0
    for some in map(_flat, _power_scaling_blocks(means, axis=1)):
        found = _standardized(model.likelihood, (value - some).T, middle, value)
        residuals[done : done + len(some)] = np.asarray(found).T
        done += len(some)
    return residuals


_standardized = jax.jit(Likelihood.standardize)


def _power_scaling_normal_scores(draws: np.ndarray) -> np.ndarray:
    """(D, V) with a mean of 0 and a variance of 1."""
    levels = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    scores = np.empty(draws.shape[::-1], np.float32)
    order = np.argsort(np.ascontiguousarray(draws.T), axis=1)
    np.put_along_axis(scores, order, levels / levels.std(), axis=1)
    return scores.T


class _Density(NamedTuple):
    """What the two terms need of D draws of u, however long u is."""

    pull: np.ndarray
    """(D,) ``−ū · (u − ū) / D``"""
    across: np.ndarray
    """The products of u between the two halves of the draws, each half about its own mean."""

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], count: int) -> "_Density":
        """From the parts (D, n) of u."""
        half = count // 2
        pull, across = np.zeros(count, np.float32), np.zeros((half, count - half), np.float32)
        for u in parts:
            centre = u.mean(axis=0, dtype=float)
            pull -= (u - centre) @ centre / count
            halves = np.split(u, [half])
            first, second = ((each - each.mean(axis=0)).astype(np.float32) for each in halves)
            across += first @ second.T / across.size
        return cls(pull, across)

    def response(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(V,) each: the move of the mean and the loss of variance, for draws z (D, V)."""
        # The product of two independent estimates lacks the noise that a square would add up.
        first, second = np.split(z, [len(self.across)])
        return self.pull @ z, np.maximum(np.sum(first * (self.across @ second), axis=0), 0)


def distance(moved: np.ndarray, narrowed: np.ndarray) -> np.ndarray:
    """For a unit normal whose mean moves, and whose variance falls, by these for a unit of ln α.

    With P its distribution function and δP the change, that is ``√(ln 2 ∫ δP²/P dz / 8 ∫ P dz)``,
    or the same for −z if that is larger.
    """
    z, dz = np.linspace(-_REACH, _REACH, 400, retstep=True)
    weight = np.exp(-(z**2)) / (2 * math.pi) / special.ndtr(z) * dz
    plain, odd, even = (abs(weight @ z**power) for power in range(3))
    square = moved**2 * plain + np.abs(moved * narrowed) * odd + narrowed**2 / 4 * even
    return np.sqrt(math.log(2) * square / (8 * _REACH))
