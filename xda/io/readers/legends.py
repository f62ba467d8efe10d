"""What a flag's codes stand for, in each of the ways that providers state it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.grid.labels import attribute
from xda.io.readers.decoding import numbers, text

#: The scale that Argo, OceanSITES and Copernicus share. QARTOD's 3, 4 and 9 agree with it.
OCEAN_SCALE = {
    "flag_values": [0, 1, 2, 3, 4, 5, 7, 8, 9],
    "flag_meanings": "no_qc good probably_good probably_bad bad changed nominal interpolated "
    "missing",
}
_ON_OCEAN_SCALE = re.compile(
    r"aggregate_quality_flag|_test_quality_flag|qartod|[ _]qc[ _]agg\b|oceansites|(?<![a-z])argo"
    r"|copernicus"
)
#: PMEL's moorings (TAO, PIRATA, RAMA) number their variables: QT_5020 is the quality of T_20.
PMEL_FLAG = re.compile(r"Q[A-Z]+_5(\d{3})")
_PMEL_SCALE = {
    "flag_values": [0, 1, 2, 3, 4, 5],
    "flag_meanings": "missing highest_quality default_quality adjusted questionable sensor_failed",
}
# ARM's bit_1_description, or flag_1_description for whole numbers; MADIS's value_X.
_ENTRY = re.compile(r"(bit|flag)_(\d+)_(?:description|assessment)|value_(\w)")
_IN_PROSE = re.compile(r"(?<![\w.])(-?\d+) *[=:] *([a-z][a-z _-]*)")
_LEAST_SCORE = re.compile(r"(?:ignore|discard|reject|exclude)[\w ]*(?:<|below) *(\d*\.?\d+)")


class Meaning(NamedTuple):
    """One entry of a legend."""

    word: str
    #: The flag's value, or that of its bits under `mask`. None if any of those bits will do.
    code: int | str | None
    mask: int | None = None
    #: The provider's own verdict, such as ARM's "bad" or "indeterminate".
    assessment: str = ""

    @property
    def key(self) -> int | str | None:
        """The code by which a user accepts it."""
        return self.mask if self.code is None else self.code

    def holds(self, codes: np.ndarray) -> np.ndarray:
        if self.mask is None or codes.dtype.kind == "U":
            return codes == (str(self.code) if codes.dtype.kind == "U" else self.code)
        bits = np.nan_to_num(codes).astype(np.int64) & self.mask
        return bits != 0 if self.code is None else (bits == self.code) & ~np.isnan(codes)


def _word(phrase: object) -> str:
    phrase = phrase.decode(errors="replace") if isinstance(phrase, bytes) else str(phrase)
    return re.sub(r"[\s,]+", "_", phrase.lower().strip(" .,\n"))


def words(flag: xr.DataArray, name: str = "flag_meanings", count: int = 0) -> list[str]:
    """The words in an attribute; or its phrases, if commas part it into `count` of them."""
    listed = flag.attrs.get(name, "")
    if isinstance(listed, str | bytes):
        stated = attribute(flag, name)
        listed = re.split("[,;]", stated)
        if len(listed) != count or count == 1:
            listed = stated.replace(",", " ").split()
    return [_word(one) for one in np.atleast_1d(listed)]


def _listed(flag: xr.DataArray, name: str) -> list[Any]:
    listed = np.atleast_1d(flag.attrs.get(name, ()))
    if listed.dtype.kind not in "SUO":
        return [int(code) for code in listed]
    # Some writers leave the letters of CDL's types in, as in "1b, 2b".
    found = re.findall(r"(-?\d+)\w*|([A-Za-z]+)", " ".join(listed.astype(str)))
    return [letters or int(digits) for digits, letters in found]


def _by_cf(flag: xr.DataArray) -> list[Meaning]:
    values, masks = _listed(flag, "flag_values"), _listed(flag, "flag_masks")
    count = len(masks or values)
    meanings, assessments = words(flag, count=count), words(flag, "flag_assessments", count)
    if len(assessments) != count:
        assessments = [""] * count
    elif len(meanings) != count:
        meanings = assessments
    if len(meanings) != count:
        return []
    codes = values if len(values) == count else [None] * count
    return list(map(Meaning, meanings, codes, masks or [None] * count, assessments))


def _by_entries(flag: xr.DataArray) -> list[Meaning]:
    found = {}
    for key in flag.attrs:
        if not (entry := _ENTRY.fullmatch(str(key))):
            continue
        if entry[3]:
            found[key] = Meaning(
                _word(flag.attrs[key]), int(entry[3]) if entry[3].isdigit() else entry[3]
            )
            continue
        stem, number = f"{entry[1]}_{entry[2]}", int(entry[2])
        assessment = _word(flag.attrs.get(f"{stem}_assessment", ""))
        word = _word(flag.attrs.get(f"{stem}_description", stem))
        code, mask = (None, 1 << max(number - 1, 0)) if entry[1] == "bit" else (number, None)
        found[stem] = Meaning(word, code, mask, assessment)
    return list(found.values())


def _prose(flag: xr.DataArray) -> list[str]:
    keys = ("comment", "description", "long_name", "conventions", "flag_meanings")
    return [str(value).lower() for key, value in flag.attrs.items() if str(key).lower() in keys]


def _by_scale(flag: xr.DataArray) -> list[Meaning]:
    if PMEL_FLAG.fullmatch(str(flag.name)):
        return _by_cf(xr.DataArray(0, attrs=_PMEL_SCALE))
    said = [attribute(flag, key) for key in ("standard_name", "conventions", "Conventions")]
    if (
        _ON_OCEAN_SCALE.search(" ".join([str(flag.name), *said]).lower())
        or "probably_good_data" in words(flag)
        or ("N_PROF" in flag.dims and str(flag.name).endswith("_QC"))  # Argo's heirs, such as EN4
    ):
        return _by_cf(xr.DataArray(0, attrs=OCEAN_SCALE))
    return []


def _by_prose(flag: xr.DataArray) -> list[Meaning]:
    """As in OCO-2's "0=Good, 1=Bad". Bits are left alone: some count them from 0, some from 1."""
    for said in _prose(flag):
        if len(pairs := _IN_PROSE.findall(said)) > 1 and "bit" not in said:
            return [Meaning(_word(word), int(code)) for code, word in pairs]
    return []


def legend(flag: xr.DataArray) -> list[Meaning]:
    """The meaning of each code; nothing if the file does not state them."""
    return _by_cf(flag) or _by_entries(flag) or _by_scale(flag) or _by_prose(flag)


def shared_legend(name: str, attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """A variable's entries among global attributes, such as `qc_bit_1_...` for ARM's `qc_temp`,
    or `DD_value_X` for MADIS's `temperatureDD`."""
    found = {}
    for key, value in attrs.items():
        affix, _, entry = str(key).partition("_")
        if _ENTRY.fullmatch(entry) and (name.startswith(f"{affix}_") or name.endswith(affix)):
            found[entry] = value
    return found


def has_entries(variable: xr.DataArray) -> bool:
    return any(_ENTRY.fullmatch(str(key)) for key in variable.attrs)


def least_score(flag: xr.DataArray) -> float | None:
    """For a continuous measure of quality, the least that the provider recommends."""
    if stated := _LEAST_SCORE.search(" ".join(_prose(flag))):
        return float(stated[1])
    return 0.5 if str(flag.name).endswith("qa_value") else None  # Sentinel-5P's


def is_ascii(meanings: Sequence[Meaning]) -> bool:
    """Whether the codes are those of characters, as SeaDataNet's 49 is that of "1"."""
    codes = [one.code for one in meanings if one.mask is None]
    return ord("1") in codes and all(isinstance(code, int) and code >= ord("0") for code in codes)


def flag_codes(flag: xr.DataArray, keep: Sequence = ()) -> xr.Variable:
    """A flag as numbers, NaN where it is unset; or as text, if it holds more than digits.

    Characters are joined as `text` joins them.
    """
    meanings = legend(flag)
    if flag.dtype.kind in "fiub":
        return xr.Variable(flag.dims, _numeric(flag, meanings))
    labels = text(flag, keep)
    if is_ascii(meanings):
        codes = np.array(labels.values, "U1").view(np.uint32).reshape(labels.shape)
        return xr.Variable(labels.dims, np.where(codes == 0, np.nan, codes))
    digits = np.char.isdigit(labels.values)
    if (~digits & (labels.values != "")).any():
        return labels
    return xr.Variable(labels.dims, np.where(digits, labels.values, "nan").astype(float))


def _numeric(flag: xr.DataArray, meanings: list[Meaning]) -> np.ndarray:
    codes = np.array(numbers(flag).values)
    if "scale_factor" in flag.attrs or flag.dtype == "f4":
        codes = np.array(codes.round(6))  # In single precision, 50 * 0.01 is less than 0.5.
    are_bits = any(one.mask is not None for one in meanings)
    if flag.dtype == "i1" and not are_bits:
        codes[flag.values == -127] = np.nan  # never written
    # A fill value may be one of the codes. If all are "missing", though, the test was never run.
    unset = np.isnan(codes)
    for key in ("_FillValue", "missing_value"):
        fill = np.ravel(flag.attrs.get(key, flag.encoding.get(key, np.nan)))[0]
        word = next((one.word for one in meanings if one.key == fill), None)
        if (are_bits and fill == 0) or (word and not (unset.all() and "missing" in word)):
            codes[unset & ((flag.values == fill) | flag.isnull().values)] = fill
    return codes
