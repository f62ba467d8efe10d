"""Turning new values into what a file stores, without wrapping, overflow or false gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import StateError

_DECODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "dtype")


@dataclass(frozen=True)
class Packing:
    """How one variable of one file is stored. `title` names both in messages."""

    title: str
    attrs: Mapping[str, Any]
    #: What the netCDF library takes for unwritten data where no `_FillValue` is declared.
    default_fill: Any = None

    def update(self, stored: np.ndarray, values: np.ndarray) -> tuple[np.ndarray | None, int]:
        """`stored` with `values` in it, or None if nothing changes; and the NaNs left out.

        A value equal to what `stored` decodes to keeps its bits, which repacking need not give.
        """
        old = self._decode(stored.ravel()).reshape(stored.shape)
        absent = np.isnan(values)
        changed = ~absent & (values != old)
        left_out = int(np.count_nonzero(absent & ~np.isnan(old)))
        if not changed.any():
            return None, left_out
        updated = stored.copy()
        updated[changed] = self._encode(values[changed], stored[changed])
        return updated, left_out

    def _decode(self, stored: np.ndarray) -> np.ndarray:
        attrs = {key: self.attrs[key] for key in _DECODING if key in self.attrs}
        # xarray warns of two fill values at each decoding, and opening the file has done so.
        missing = np.isin(stored, attrs.pop("missing_value", ()))
        flat = xr.Dataset({"old": ("n", stored, attrs)})
        old = xr.decode_cf(flat, decode_times=False, decode_timedelta=False)["old"].values
        return np.where(missing, np.nan, old) if missing.any() else old

    def _encode(self, values: np.ndarray, before: np.ndarray) -> np.ndarray:
        stored_type = before.dtype.newbyteorder("=")
        meant = self._meant_type(stored_type)
        scale, offset = (
            np.asarray(self.attrs.get(key, default), float).item()
            for key, default in (("scale_factor", 1), ("add_offset", 0))
        )
        low, high = _limits(meant)
        with np.errstate(all="ignore"):
            packed = values
            if (scale, offset) != (1, 0):
                packed = (values.astype(float) - offset) / scale
            if meant.kind == "f":
                fits = np.isfinite(packed.astype(meant))
            else:
                packed = np.rint(packed.astype(float)) if packed.dtype.kind == "f" else packed
                fits = (packed >= low) & (packed < high + 1)

        def span(low: float, high: float) -> str:
            ends = sorted(float(end) * scale + offset for end in (low, high))
            return f"{ends[0]:g} to {ends[1]:g}"

        self._require(fits, values, f"is beyond what its {meant} can hold, {span(low, high)}")
        packed = packed.astype(meant)
        low, high = self._valid_range(stored_type, meant)
        # Some models write limits that their own values ignore.
        old = before.astype(stored_type).view(meant)
        valid = ((packed >= low) & (packed <= high)) | (old < low) | (old > high)
        self._require(valid, values, f"is outside its declared valid range, {span(low, high)}")
        result = packed.view(stored_type)
        fills = self.attrs.get("_FillValue", self.default_fill), self.attrs.get("missing_value")
        for fill in fills:
            if fill is not None:
                self._require(~np.isin(result, fill), values, "would be stored as the fill value")
        return result

    def _meant_type(self, stored_type: np.dtype) -> np.dtype:
        """Classic NetCDF has no unsigned integers, so an attribute says how to take its bits."""
        kind = {"true": "u", "false": "i"}.get(str(self.attrs.get("_Unsigned")).lower())
        if kind is None or stored_type.kind == "f":
            return stored_type
        return np.dtype(f"{kind}{stored_type.itemsize}")

    def _valid_range(self, stored_type: np.dtype, meant: np.dtype) -> tuple[float, float]:
        ends = (self.attrs.get("valid_min", -np.inf), self.attrs.get("valid_max", np.inf))
        limits = np.asarray(self.attrs.get("valid_range", ends))
        # Limits in floating point on packed integers are in unpacked units in many files.
        is_packed = "scale_factor" in self.attrs and meant.kind != "f"
        in_doubt = is_packed and any(
            np.asarray(self.attrs.get(key, 0)).dtype.kind == "f"
            for key in ("valid_range", "valid_min", "valid_max")
        )
        is_pair = limits.shape == (2,) and limits.dtype.kind in "fiu"
        if in_doubt or not is_pair or meant != stored_type:
            return -np.inf, np.inf
        return float(limits[0]), float(limits[1])

    def _require(self, fine: np.ndarray, values: np.ndarray, problem: str) -> None:
        if not fine.all():
            raise StateError(
                f"Cannot write {self.title}: the value {values[~fine][0]:g} {problem}. Limit the "
                "analysis with bounds=, or have the model write unpacked floating-point restarts."
            )


def _limits(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
