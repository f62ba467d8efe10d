"""What CF flag variables say of the data that they accompany."""

import re

import numpy as np
import xarray as xr

from xda.errors import warn
from xda.grid.labels import attribute
from xda.io.readers.decoding import numbers, text

_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)"
    r"(bad|fail|suspect|missing|questionable|doubtful|invalid|reject|erroneous|poor|not_good"
    r"|out_of_range|outside_valid_range|non_?functional)"
)
_QARTOD_BAD = (3, 4, 9)


def is_flag(variable: xr.DataArray) -> bool:
    return bool(
        {"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys()
        or attribute(variable, "standard_name").endswith(("status_flag", "quality_flag"))
        or str(variable.name).lower().endswith("_qc")
    )


def _codes(variable: xr.DataArray, name: str) -> list[int]:
    listed = variable.attrs.get(name, ())
    if isinstance(listed, str):
        return [int(code) for code in re.findall(r"-?\d+", listed)]
    return [int(code) for code in np.atleast_1d(listed)]


def rejected(flag: xr.DataArray, data: xr.DataArray, label: str) -> xr.Variable:
    """Where a flag's meaning is that the data are bad. Data that were not checked pass."""
    if flag.dtype.kind in "fiub":
        codes = numbers(flag)
    else:
        words = text(flag, data.dims)
        digits = np.where(np.char.isdigit(words.values), words.values, "nan")
        codes = xr.Variable(words.dims, digits.astype(float))
    meanings = attribute(flag, "flag_meanings").lower().replace(",", " ").split()
    values, masks = _codes(flag, "flag_values"), _codes(flag, "flag_masks")
    bad = np.zeros(codes.shape, bool)
    if meanings and len(meanings) == len(masks or values):
        bits = np.nan_to_num(codes.values).astype(np.int64)
        for place, meaning in enumerate(meanings):
            if not _BAD.search(meaning):
                continue
            if not masks:
                bad |= codes.values == values[place]
            elif len(values) == len(masks):
                bad |= (bits & masks[place]) == values[place]
            else:
                bad |= (bits & masks[place]) != 0
    elif re.search(
        r"aggregate_quality_flag|_test_quality_flag|qartod|oceansites|argo",
        f"{flag.name} {attribute(flag, 'standard_name')} {attribute(flag, 'conventions')}".lower(),
    ):
        bad = np.isin(codes.values, _QARTOD_BAD)
    elif np.nan_to_num(codes.values).any():
        warn(
            f"{label}: the flag {flag.name!r} is not applied, since its flag_values and "
            "flag_meanings do not say which values are bad."
        )
    return xr.Variable(codes.dims, bad)
