"""Saved fits: netCDF with a format version. docs/data.md describes the layout.

A change to the layout needs a new version, and `load` must go on reading the old ones.
"""

import io
import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__
from .._memory import require_memory
from ..data.arrays import as_labels
from ..data.files.disk import as_path, reading, write_atomically
from ..errors import InputError
from ..penalties import group, hub, joint
from ..penalties.base import fields_of
from ..solvers.blocks import Blocks
from .fit import Fit
from .moments import Labels

_FORMAT, _VERSION = "fudge_cvx fit", 1
_PARTS = ("selection", "fpca")
_BUILT_IN = {
    kind.__name__: kind
    for kind in (
        *(group.GroupLasso, group.SparseGroupLasso, group.WeightedGroupLasso, hub.HubLasso),
        *(joint.GFGL, joint.FFGL, joint.FFGL2, joint.FGL, joint.GGL),
    )
}


@dataclass(frozen=True, repr=False)
class SavedPenalty:
    """The ``name`` and ``fields`` of a user's penalty in a loaded fit; also attributes."""

    name: str
    fields: dict[str, Any]

    def __getattr__(self, key: str) -> Any:
        try:
            return vars(self)["fields"][key]
        except KeyError:
            raise AttributeError(key) from None

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in self.fields.items() if np.isscalar(v))
        return f"{self.name}({', '.join(shown)})"


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    (rows, cols, values), labels, size = fit._blocks, fit._labels, fit._blocks.size
    penalty = fit.penalty
    name, fields = type(penalty).__name__, fields_of(penalty)
    if isinstance(penalty, SavedPenalty):
        name, fields = penalty.name, penalty.fields
    record = {"name": name, "built_in": type(penalty) in _BUILT_IN.values(), "fields": fields}
    root = xr.Dataset(
        {
            "values": (
                ("matrix", "block", "component", "component_2"),
                values.reshape(len(values), -1, size, size),
            ),
            "row": ("block", rows),
            "col": ("block", cols),
            "n_samples": ("group", labels.n_samples),
            "present": (("node", "component"), labels.present.astype(np.int8)),
        },
        {"node": labels.nodes, "group": labels.groups},
        {
            "format": _FORMAT,
            "format_version": _VERSION,
            "package_version": __version__,
            "problem": fit.problem,
            "objective": fit.objective,
            "kkt_residual": fit.kkt_residual,
            "converged": int(fit.converged),
            "n_iter": fit.n_iter,
            "threshold": fit.threshold,
            "penalty": json.dumps(record, default=_to_plain),
            "settings": json.dumps(fit.settings, default=_to_plain),
            "notes": json.dumps(fit.notes),
        },
    )
    if labels.positions is not None:
        root["position"] = ("node", "axis"), labels.positions
    parts = {"/": root} | {f"/{n}": getattr(fit, n) for n in _PARTS if getattr(fit, n) is not None}
    checksums = {
        where: {
            k: {"fletcher32": True}
            for k, v in part.data_vars.items()
            if v.size > 1 and v.dtype.kind in "fi"
        }
        for where, part in parts.items()
    }
    buffer = io.BytesIO()
    xr.DataTree.from_dict(parts).to_netcdf(buffer, engine="h5netcdf", encoding=checksums)
    write_atomically(path, buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, with this or any earlier release.

    Nothing in the file is run. A penalty that is not built in comes back as a `SavedPenalty`.
    """
    with (
        reading(as_path(path), "a saved fit"),
        xr.open_datatree(as_path(path), engine="h5netcdf") as tree,
    ):
        attrs = tree.attrs
        if attrs.get("format") != _FORMAT:
            raise InputError(f"{path} is a netCDF file, but not a saved fit.")
        if attrs["format_version"] > _VERSION:
            raise InputError(
                f"{path} has format version {attrs['format_version']}, which is newer than the "
                f"{_VERSION} that this release reads. Upgrade fudge_cvx."
            )
        require_memory(2 * tree.nbytes, f"Loading {path}", "Use a larger machine.")
        root = tree.to_dataset().load()
        parts = {name: _part(tree[name]) for name in _PARTS if name in tree.children}
        labels = Labels(
            as_labels(root["node"], "node"),
            as_labels(root["group"], "group"),
            root["n_samples"].values,
            root["present"].values.astype(bool),
            root["position"].values if "position" in root else None,
        )
        rows, cols, values = (root[name].values for name in ("row", "col", "values"))
        if not np.isin([rows, cols], np.arange(len(labels.nodes))).all():
            raise ValueError("a block lies outside the matrix")
        record = json.loads(attrs["penalty"], object_hook=_from_plain)
        name, fields = record["name"], record["fields"]
        return Fit(
            Blocks(
                rows.astype(np.intp),
                cols.astype(np.intp),
                values.reshape(*values.shape[:2], values.shape[2] ** 2),
            ),
            labels,
            str(attrs["problem"]),
            _BUILT_IN[name](**fields) if record["built_in"] else SavedPenalty(name, fields),
            float(attrs["objective"]),
            float(attrs["kkt_residual"]),
            bool(attrs["converged"]),
            int(attrs["n_iter"]),
            json.loads(attrs["settings"], object_hook=_from_plain),
            float(attrs["threshold"]),
            tuple(json.loads(attrs["notes"])),
            **parts,
        )


def _part(node: Any) -> xr.Dataset:
    """A child, with only those of the root's coordinates that it uses."""
    dataset = node.to_dataset().load()
    used = {dim for variable in dataset.data_vars.values() for dim in variable.dims}
    return dataset.drop_dims(set(dataset.dims) - used)


def _to_plain(value: Any) -> Any:
    if isinstance(value, xr.DataArray | pd.DataFrame):
        array = xr.DataArray(value)
        coords = {dim: array[dim].values.tolist() for dim in array.dims if dim in array.coords}
        return {"__array__": array.values.tolist(), "dims": array.dims, "coords": coords}
    if isinstance(value, np.ndarray):
        return {"__array__": value.tolist()}
    return value.item() if isinstance(value, np.generic) else repr(value)


def _from_plain(record: dict[str, Any]) -> Any:
    if "__array__" not in record:
        return record
    values = np.array(record["__array__"])
    return xr.DataArray(values, record["coords"], record["dims"]) if "dims" in record else values
