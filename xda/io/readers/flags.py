"""Providers' quality flags: what their meanings say, what the user accepts, and what was done."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.errors import SettingsError, suggest
from xda.grid.labels import attribute
from xda.io.readers.decoding import numbers, text

#: For each flag's name or pattern, the codes or meanings to accept, or "all".
Accepted: TypeAlias = Mapping[str, Sequence[int | str] | str]

#: The scale that Argo, OceanSITES and Copernicus share. QARTOD's 3, 4 and 9 agree with it.
OCEAN_SCALE = {
    "flag_values": [0, 1, 2, 3, 4, 5, 7, 8, 9],
    "flag_meanings": "no_qc good probably_good probably_bad bad changed nominal interpolated "
    "missing",
}
_ON_OCEAN_SCALE = re.compile(r"aggregate_quality_flag|_test_quality_flag|qartod|oceansites|argo")
_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)"
    r"(bad|fail|suspect|missing|questionable|doubtful|invalid|reject|erroneous|poor|spike|worst"
    r"|unusable|unreliable|do_not_use|low_quality|no_(input_)?data|in_excess|uncertain(?!t)"
    r"|no_good|not_(good|ok|pass|valid|usable|enough|successful|recommended)"
    r"|too_(large|high|low)"
    r"|out_of_range|outside_valid_range|non_?functional)(?!.*_applied$)"
)
_GOOD = re.compile(r"(?<![a-z])(good|ok|pass|valid|accept|best|excellent|high_quality|nominal)")
_HARMLESS = re.compile(r"^(no|not|none)(_|$)|unknown|changed|interpolat|estimated|_applied$")
_QUALITY_NAME = re.compile(r"(^|_)(qc|qa|qf|qual|quality|qartod)(_|$)")
_FLAG_NAME = re.compile(r"(^|_)(qc|qa|qf|flags?|quality_(control|level))$")
# SMAP names its bits for the good outcome, but sets them for the bad. The first sums up the rest.
_SET_IF_NOT = "soil_moisture_retrieval_recommended"


def has_flag_name(name: str) -> bool:
    return _FLAG_NAME.search(re.sub(r"\W+", "_", name.lower())) is not None


def is_flag(variable: xr.DataArray) -> bool:
    return bool(
        {"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys()
        or attribute(variable, "standard_name").endswith(("status_flag", "quality_flag"))
        or has_flag_name(str(variable.name))
    )


def tells_quality(flag: xr.DataArray) -> bool:
    """Whether a flag judges the data, rather than describes the scene, as a surface type does."""
    words = f"{flag.name}_{attribute(flag, 'standard_name')}".lower().replace("/", "_")
    meanings = _meanings(flag)
    if not meanings:
        return has_flag_name(str(flag.name)) or bool(_QUALITY_NAME.search(words))
    return bool(_QUALITY_NAME.search(words)) or any(map(_BAD.search, meanings))


def _meanings(flag: xr.DataArray) -> list[str]:
    listed = flag.attrs.get("flag_meanings", "")
    if not isinstance(listed, str | bytes):
        return [str(one).strip().lower().replace(" ", "_") for one in np.atleast_1d(listed)]
    return attribute(flag, "flag_meanings").lower().replace(",", " ").split()


def _listed(flag: xr.DataArray, name: str) -> list[int]:
    listed = np.atleast_1d(flag.attrs.get(name, ()))
    if listed.dtype.kind in "SUO":
        return [int(code) for code in re.findall(r"-?\d+", " ".join(listed.astype(str)))]
    return [int(code) for code in listed]


def flag_codes(flag: xr.DataArray, keep: Sequence = ()) -> xr.Variable:
    """A flag as numbers, NaN where it is unset. Characters are joined as `text` joins them."""
    if flag.dtype.kind in "fiub":
        unwritten = flag.dtype == "i1" and "flag_masks" not in flag.attrs and flag.values == -127
        return xr.Variable(flag.dims, np.where(unwritten, np.nan, numbers(flag).values))
    words = text(flag, keep)
    if min(_listed(flag, "flag_values"), default=0) >= ord("0"):  # SeaDataNet lists ASCII codes.
        codes = np.array(words.values, "U1").view(np.uint32).reshape(words.shape)
        return xr.Variable(words.dims, np.where(codes == 0, np.nan, codes))
    digits = np.where(np.char.isdigit(words.values), words.values, "nan")
    return xr.Variable(words.dims, digits.astype(float))


def _conditions(flag: xr.DataArray, codes: np.ndarray) -> list[tuple[str, int, np.ndarray]]:
    """Each stated meaning, its code or mask, and where it holds."""
    meanings, values = _meanings(flag), _listed(flag, "flag_values")
    masks = _listed(flag, "flag_masks")
    if not meanings or len(meanings) != len(masks or values):
        words = f"{flag.name} {attribute(flag, 'standard_name')} {attribute(flag, 'conventions')}"
        if _ON_OCEAN_SCALE.search(words.lower()) or "probably_good_data" in meanings:
            return _conditions(xr.DataArray(0, attrs=OCEAN_SCALE), codes)
        return []
    if not masks:
        return [(word, code, codes == code) for word, code in zip(meanings, values, strict=True)]
    bits, known = np.nan_to_num(codes).astype(np.int64), np.isfinite(codes)
    if len(values) == len(masks):
        triples = zip(meanings, masks, values, strict=True)
        return [(word, code, known & ((bits & mask) == code)) for word, mask, code in triples]
    return [(word, mask, (bits & mask) != 0) for word, mask in zip(meanings, masks, strict=True)]


def _interpret(flag: xr.DataArray, codes: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Where the meanings reject the data (None if none could), and where they leave it open."""
    conditions = _conditions(flag, codes)
    meanings = [word for word, _, _ in conditions]
    bad, explained = np.zeros(codes.shape, bool), np.isnan(codes)
    if _SET_IF_NOT in meanings:
        return conditions[meanings.index(_SET_IF_NOT)][2], bad
    are_bits = "flag_masks" in flag.attrs
    doubtful, can_reject = bad.copy(), False
    for word, _, holds in conditions:
        explained = explained | holds
        # The World Ocean Database names the test that failed, beside the one word "accepted".
        if _BAD.search(word) or (meanings[0] == "accepted" != word and not are_bits):
            bad, can_reject = bad | holds, True
        elif not (_HARMLESS.search(word) or _GOOD.search(word)):
            doubtful = doubtful | holds
    if meanings[:1] == ["accepted"] and not are_bits:
        bad = bad | ~explained
    elif len(meanings) and "flag_values" in flag.attrs and are_bits:
        explained = np.ones(codes.shape, bool)  # Other patterns of the bits mean nothing.
    doubtful = (doubtful | (~explained & (codes != 0))) & ~bad
    return bad if can_reject else None, doubtful


def _unaccepted(flag: xr.DataArray, codes: np.ndarray, chosen: Sequence[int | str]) -> np.ndarray:
    conditions = _conditions(flag, codes)
    by_meaning = {word: code for word, code, _ in conditions}
    for item in chosen:
        if isinstance(item, str) and item.lower() not in by_meaning:
            hint = suggest(item, by_meaning) if by_meaning else "Give its codes as numbers."
            raise SettingsError(f"accept_flags: {flag.name!r} has no meaning {item!r}. {hint}")
    accepted = [by_meaning[item.lower()] if isinstance(item, str) else item for item in chosen]
    if "flag_masks" not in flag.attrs or not conditions:
        return ~np.isin(codes, accepted)
    others = [holds for _, code, holds in conditions if code not in accepted]
    return np.any([np.isnan(codes), *others], axis=0)


@dataclass
class Flags:
    """The judge of one file's flags, and the record of what became of each."""

    accepted: Accepted = field(default_factory=dict)
    applied: set[str] = field(default_factory=set)
    kept: set[str] = field(default_factory=set)
    #: For each flag, how many of its values could not be interpreted.
    doubtful: dict[str, int] = field(default_factory=dict)
    #: The keys of `accepted` that met a flag.
    used: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        def is_choice(one: object) -> bool:
            if isinstance(one, str):
                return one == "all"
            is_list = isinstance(one, Sequence | set | np.ndarray)
            return is_list and all(isinstance(item, int | str | np.integer) for item in one)  # type: ignore[attr-defined]

        if not isinstance(self.accepted, Mapping) or not all(
            isinstance(key, str) and is_choice(one) for key, one in self.accepted.items()
        ):
            raise SettingsError(
                'accept_flags gives each flag a list of codes or meanings, or "all", as in '
                f'{{"*_QC": [1, 2]}}; not {self.accepted!r}.'
            )

    def choice(self, name: str) -> Sequence[int | str] | None:
        """What the user accepts of a flag. Its own name comes before a pattern."""
        keys = [key for key in self.accepted if fnmatchcase(name.lower(), key.lower())]
        self.used.update(keys)
        if not keys:
            return None
        return self.accepted[next((key for key in keys if key.lower() == name.lower()), keys[0])]

    def judge(
        self,
        flag: xr.DataArray,
        *,
        keep: Sequence = (),
        rule: xr.Variable | None = None,
        apply: bool = True,
        quiet: bool = False,
    ) -> tuple[xr.Variable, xr.Variable | None]:
        """Where a flag rejects the data, and its codes if they should be kept as a column.

        Args:
            flag: The flag, with its name and attributes.
            keep: The data's dimensions, along which characters are not joined.
            rule: Where the format's own rule rejects the data, in place of the meanings.
            apply: False if it is not known to concern these data, unless the user says so.
            quiet: Whether values that cannot be interpreted deserve no warning.
        """
        name, codes = str(flag.name), flag_codes(flag, keep)
        chosen, nowhere = self.choice(name), np.zeros(codes.shape, bool)
        bad: np.ndarray | None
        if chosen is not None:
            bad = None if isinstance(chosen, str) else _unaccepted(flag, codes.values, list(chosen))
            doubtful = nowhere
        elif rule is not None:
            bad, doubtful = rule.values, nowhere
        else:
            bad, doubtful = _interpret(flag, codes.values)
            if not apply and bad is not None:
                bad, doubtful = None, doubtful | bad
        (self.kept if bad is None else self.applied).add(name)
        if doubtful.any() and not quiet:
            self.doubtful[name] = int(doubtful.sum())
        column = codes if bad is None or doubtful.any() else None
        return xr.Variable(codes.dims, nowhere if bad is None else bad), column

    def warning(self) -> str:
        """What to tell the user of the flags that could not be interpreted, if any."""
        if not self.doubtful:
            return ""
        name, count = next(iter(self.doubtful.items()))
        rest = [repr(other) for other in self.doubtful if other != name]
        more = (
            f" So it is with {', '.join(rest[:5])}{' and more' * (len(rest) > 5)}." if rest else ""
        )
        return (
            f"the flag {name!r} is not applied to {count} values, since the file does not say "
            f"whether they mark bad data. It is kept as a column.{more} Choose the codes that "
            f'pass, as in accept_flags={{"{name}": [0, 1]}}, or "all".'
        )
