"""Band-pass filtering."""

import numpy as np
import xarray as xr

from .._checks import integer, number
from .._types import Array
from ..data.curves import as_curves, describe_curve, times_of
from ..errors import InputError, warn


def bandpass(
    curves: xr.DataArray, low: float, high: float, rate: float | None = None, order: int = 4
) -> xr.DataArray:
    """Keep the frequencies from ``low`` to ``high`` Hz, with a zero-phase Butterworth filter.

    ``rate`` is the sampling rate in Hz; MNE and UCI data carry their own. Times must be evenly
    spaced. A gap is bridged by a straight line for the filter, and is still a gap afterwards.
    """
    from scipy import signal

    curves = as_curves(curves)
    if rate is None and "rate" not in curves.attrs:
        raise InputError("Filtering needs the sampling rate in Hz: give rate.")
    rate = number("rate", curves.attrs["rate"] if rate is None else rate, strict=True)
    high = number("The band's high edge (below half the rate)", high, 0, rate / 2, strict=True)
    low = number("The band's low edge", low, 0, high, strict=True)
    sections = signal.butter(
        integer("order", order), [low, high], "bandpass", fs=rate, output="sos"
    )
    shortest = 3 * (2 * len(sections) + 1) + 1

    def run(values: Array) -> Array:
        if values.shape[-1] < shortest:
            raise InputError(f"A filter of order {order} needs {shortest} points in every curve.")
        # Without its offset a flat curve comes out as exact zeros, not as rounding noise.
        return signal.sosfiltfilt(sections, values - values[..., :1])

    seen, ticks = ~np.isnan(curves.values), _ticks(curves)
    if seen.all() and ticks.ndim == 1 and ticks[-1] == len(ticks) - 1:
        return curves.copy(data=run(curves.values))
    out, bridged = np.full(curves.shape, np.nan), np.zeros(curves.shape[:2], bool)
    for curve in np.ndindex(*bridged.shape):
        at = np.broadcast_to(ticks, curves.shape)[curve][seen[curve]].astype(int)
        at, values = at - at.min(), curves.values[curve][seen[curve]]
        if at.max() >= 20 * len(at):
            raise InputError("A curve has too many gaps to filter: under 5% of it is observed.")
        ranks = np.argsort(at)
        out[curve][seen[curve]] = run(np.interp(np.arange(at.max() + 1), at[ranks], values[ranks]))[
            at
        ]
        bridged[curve] = at.max() >= len(at)
    if bridged.any():
        first = describe_curve(curves, bridged)
        warn(f"Gaps in {bridged.sum()} curves were bridged for filtering, the first at {first}.")
    return curves.copy(data=out)


def _ticks(curves: xr.DataArray) -> Array:
    """Each time as a whole number of sampling steps from its curve's start."""
    times = times_of(curves)
    gaps = np.diff(np.sort(times), axis=-1)
    gaps = gaps[gaps > 0]
    if not gaps.size:
        raise InputError("Filtering needs curves with more than one time point.")
    typical = np.quantile(gaps, 0.5, method="lower")
    step = gaps[np.abs(gaps / typical - 1) < 0.4].mean()  # stamps may be rounded
    position = (times - np.nanmin(times, axis=-1, keepdims=True)) / step
    if np.nanmax(np.abs(position - np.round(position))) > 0.3 or gaps.min() < step / 2:
        raise InputError("Filtering needs evenly spaced times. Resample the curves first.")
    return np.round(position)
