"""All use of ArviZ, in a form that works with 0.23 and with 1.x."""

import importlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes.diagnostics import rhat_ess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Groups = Mapping[str, xr.Dataset]
_Untyped: TypeAlias = Any
"""ArviZ's containers and plots, which have no types and differ between its generations."""
_OLD = version("arviz").startswith("0.")
RHAT, ESS_PER_CHAIN, BFMI = 1.01, 100, 0.3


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
    """Rank-normalized split R-hat, and the bulk and tail effective sample sizes."""
    found: dict[str, dict[Hashable, xr.Variable]] = {key: {} for key in rhat_ess.Mixing._fields}
    for name, array in visible(draws).items():
        array = array.transpose("chain", "draw", ...)
        for key, values in rhat_ess.measure(array.to_numpy())._asdict().items():
            found[key][name] = xr.Variable(array.dims[2:], values)
    labels = draws.drop_dims(["chain", "draw"]).coords
    return {key: xr.Dataset(variables, labels) for key, variables in found.items()}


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
