"""Saving and opening a result, as one `xarray.DataTree` in a netCDF file with a version.

Each table becomes a group ``table_NAME``, the arrays share the group ``arrays``, and draws keep the
groups of ArviZ's schema, so that ArviZ takes a posterior's tree as it is. The ``info`` is an
attribute in JSON. Opening a file never runs code from it.
"""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError
from bayes_sf.results import migration
from bayes_sf.results.fit import CurveValues, Fit
from bayes_sf.results.impact import Impact
from bayes_sf.results.other_kinds import Calibration, Comparison, Integral, RunPlan
from bayes_sf.results.posterior import Posterior
from bayes_sf.results.result import AnyResult, Result

if TYPE_CHECKING:
    import xarray as xr


FORMAT = 4
"""`migration` completes the results of formats 1 and 2. The lists of steps and the even grids that
formats 2 and 3 hold in place of tables are evaluated as they are."""

KINDS: dict[str, type[Result]] = {
    each.kind: each
    for each in (Fit, Posterior, Comparison, Calibration, RunPlan, Integral, CurveValues, Impact)
}
_TABLE, _ARRAYS = "table_", "arrays"
_WORTH_COMPRESSING = 100_000


def to_tree(result: Result) -> "xr.DataTree":
    """The tree that holds everything in this result."""
    import xarray as xr

    groups = dict(result.groups)
    for name, table in result.tables.items():
        columns = {key: ("row", _storable(column)) for key, column in table.items()}
        groups[_TABLE + name] = xr.Dataset(columns, attrs={"columns": json.dumps(list(table))})
    linear = result.uncertain.to_arrays() if isinstance(result, Fit) else {}
    if arrays := result.arrays | linear:
        groups[_ARRAYS] = xr.Dataset(
            {
                name: ([f"{name}_{axis}" for axis in range(array.ndim)], array)
                for name, array in arrays.items()
            }
        )
    # ArviZ 0.23 takes every variable for draws, but passes over a group of coordinates alone.
    # netCDF lists coordinates with spaces between them, so their names can have none.
    for name in groups.keys() - result.groups.keys() if result.is_tree else ():
        groups[name] = groups[name].set_coords([k for k in groups[name] if " " not in str(k)])
    for name in result.groups:
        groups[name] = groups[name].copy()
        for draws in (each for each in groups[name].values() if each.size > _WORTH_COMPRESSING):
            # The draws of one point or cell are alike, and so compress best on their own.
            chunk = (*draws.shape[:-1], 1)
            draws.encoding = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunk}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"bayes_sf_format": FORMAT, "kind": result.kind, "info": json.dumps(result.info)}
    return tree


def _storable(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column.to_numpy()
    return column.fillna("").astype(str).to_numpy(object)


def from_tree(tree: "xr.DataTree", name: str = "The tree") -> Result:
    """The result that a tree of any format holds. Messages call the tree ``name``.

    A posterior that the user has thinned or cut is described anew, from the draws that are left.
    """
    version = getattr(tree, "attrs", {}).get("bayes_sf_format")
    if version is None:
        raise InputError(f"{name} is not a result of bayes_sf.")
    if version > FORMAT:
        raise InputError(f"{name} has format {version}, from a newer bayes_sf. Upgrade to open it.")
    result = KINDS[str(tree.attrs["kind"])].of({}, json.loads(tree.attrs["info"]))
    for group, node in tree.children.items():
        data = node.to_dataset()
        if group.startswith(_TABLE):
            columns = {key: data[key].to_numpy() for key in json.loads(data.attrs["columns"])}
            result.tables[group.removeprefix(_TABLE)] = pd.DataFrame(columns)
        elif group == _ARRAYS:
            result.arrays = {str(key): array.to_numpy() for key, array in data.variables.items()}
        else:
            result.groups[group] = data
    if isinstance(result, Fit | Posterior) and "derivation" not in result.info:
        migration.upgrade(result)
    if isinstance(result, Posterior) and not result.is_as_drawn():
        # ArviZ loads only for a tree that the user has sliced.
        from bayes_sf.results.posterior_checks import restate

        return restate(result)
    if isinstance(result, Posterior):
        result.restate_ratios()
    return result


def read(path: str | os.PathLike[str]) -> Result:
    """Open a saved result: a netCDF file, or a folder that holds just one."""
    import xarray as xr

    if Path(path).is_dir():
        files = sorted(Path(path).glob("[!.]*.nc"))
        if len(files) != 1:
            raise InputError(f"{path} holds {len(files)} netCDF files. Name the one to load.")
        path = files[0]
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return from_tree(tree.load(), str(path))
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged, or is not a result of bayes_sf: {error}") from error


def load(path: str | os.PathLike[str]) -> AnyResult:
    """A saved result as it was returned: a `DataTree` for a posterior, otherwise a `Result`."""
    return as_returned(read(path))


def as_returned(result: Result) -> AnyResult:
    """Python's users get a posterior as its tree, which ArviZ takes as it is."""
    return to_tree(result) if result.is_tree else result
