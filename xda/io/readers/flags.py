"""Providers' quality flags: what their meanings say, what the user accepts, and what was done."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda.errors import SettingsError, suggest
from xda.grid.labels import attribute
from xda.grid.units import convertible
from xda.io.readers.decoding import special_codes
from xda.io.readers.legends import (
    PMEL_FLAG,
    Meaning,
    flag_codes,
    has_entries,
    is_ascii,
    least_score,
    legend,
    words,
)

#: For each flag's name or pattern, the codes or meanings to accept, a bound, or "all".
Accepted: TypeAlias = Mapping[str, Sequence[int | str] | str]

_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)"
    r"(bad|fail|suspect|missing|questionable|doubtful|invalid|reject|erroneous|poor|spike|worst"
    r"|unusable|unreliable|do_not_use|low_quality|in_excess|uncertain(?!t)|degraded|wrong|^error$"
    r"|no_(good|valid|(input_)?data(?!_(incons|problem|issue))|value|retrieval|solution)"
    r"|no_convergence|(un|not_?)processed|incorrect|dubious"
    r"|(un|non_?)physical|(exceed[a-z]*|outside|beyond)_(the_)?(physical|valid)"
    r"|(?<!flag_)not_(good|ok|pass|valid|usable(?!_for)|enough|successful|recommended|accept)"
    r"|too_(large|high|low)|(less|greater)_than_(the_)?valid"
    r"|out_of_range|outside_valid_range|non_?functional)(?!.*_applied$)(?![a-z]*_free)"
)
_MENDED = re.compile(r"(?<!not)_(interpolated|corrected|filled|replaced)$")
_GOOD = re.compile(
    r"(?<![a-z])(good|ok|pass|valid|accept|best|excellent|high_quality|nominal|normal(?!i)"
    r"|(?<!conditionally_)usable|reliable|recommended|success|correct(?![a-z])|clear|free$"
    r"|(highest|default|standard)_quality)"
)
_NEGATED = re.compile(r"(?<![a-z])(not?|non|less|greater|below|above|outside|exceed\w*)(?![a-z])")
_HARMLESS = re.compile(
    r"^(no|not|none)(_|$)|unknown|un(checked|qualified)|changed|interpolat|estimated|_applied$"
    r"|^adjusted$"
)
# These tell of the scene or of a step in the processing, and pass no judgement.
_DESCRIPTIVE = re.compile(
    r"_(interp|filtered|climo)$|^lake$|spill_?over|high_t2m|melt_(start|onset)|advisory"
    r"|^(ascending|descending|day|night)(_?time|_pass|_orbit)?$"
)
# Where a bit gives the provider's overall verdict, as KNMI's does, the others only describe.
_OVERALL = re.compile(r"quality_control_fails")
_ALARM = re.compile(r"event|warning|alarm")
# SMAP names its bits for the good outcome, but sets them for the bad. These sum up the rest.
_SET_IF_NOT = ("soil_moisture_retrieval_recommended", "qual_flag_sss_usable")
_SET_EITHER_WAY = re.compile(r"usable|recommended|success")
_QUALITY_NAME = re.compile(r"(^|_)(qc|qa|d?qf|qual|quality|qartod)(_|$)")
_FLAG_NAME = re.compile(
    r"(^|_)(qc|qa|d?qf|qual|flags?|qa_value|quality_(code|control|level|score))$|^qc_|^quality$"
)
# These make a flag only of what has no units. IOOS's _qc_tests and OOI's _executed list tests.
_LOOSE_FLAG_NAME = re.compile(
    r"(^|_)(qc|qv|qartod|flags?|qcflag)(_|$)(?!tests$|executed$)|(?<!^air)(?<!^water)_quality$"
)
_FLAG_TITLE = re.compile(
    r"\b(quality|qc) (flags?|codes?|check results|summary|indicator)\b"
    r"|(?<!^air )(?<!^water )\bquality$"
)
# The units of a measurement start with a unit of one of these kinds.
_KINDS = ("kg", "m", "s", "K", "Pa", "mol", "W", "J", "L")
_RATIOS = ("psu", "ppm", "ppmv", "ppb", "ppbv")
_BOUND = re.compile(r" *([<>]=?) *(-?\d*\.?\d+) *")
_COMPARE = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def has_flag_name(name: str, units: str = "") -> bool:
    if _is_physical(units):
        return False
    plain = re.sub(r"\W+|(?<=[a-z])(?=QC|Flag)", "_", name).lower()
    loose = _is_unitless(units) and _LOOSE_FLAG_NAME.search(plain)
    return bool(_FLAG_NAME.search(plain) or loose or PMEL_FLAG.fullmatch(name))


def numbered_subject(flag: str, names: Iterable[str]) -> str | None:
    """The variable whose number is in the name of one of PMEL's flags."""
    if not (match := PMEL_FLAG.fullmatch(flag)):
        return None
    return next((name for name in names if name.endswith(f"_{int(match[1])}")), None)


def _is_unitless(units: str) -> bool:
    return units.lower() in ("", "1", "none", "unitless", "dimensionless", "n/a", "na")


def _is_physical(units: str) -> bool:
    """Whether these are units of a measurement, unlike "1", "%" or "0=good"."""
    first = re.match(r"[^\W\d]+", units)
    if first is None or "=" in units or _is_unitless(units):
        return False
    return first[0].lower() in _RATIOS or any(convertible(first[0], kind) for kind in _KINDS)


def _has_flag_title(variable: xr.DataArray) -> bool:
    title = attribute(variable, "long_name").lower()
    return _is_unitless(attribute(variable, "units")) and _FLAG_TITLE.search(title) is not None


def is_flag(variable: xr.DataArray) -> bool:
    name, standard = str(variable.name), attribute(variable, "standard_name")
    is_named = has_flag_name(name, attribute(variable, "units")) or _has_flag_title(variable)
    is_physical = standard and not re.search("(?i)flag|qual|status|q[acf]", standard)
    return bool(
        standard.endswith(("status_flag", "quality_flag"))
        or (is_named and not is_physical)
        # Some flags copy the units and standard name of their data, but state what they mean.
        or (has_flag_name(name) and legend(variable))
        or has_entries(variable)
        or (
            {"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys()
            and not special_codes(variable).size
        )
    )


def tells_quality(flag: xr.DataArray) -> bool:
    """Whether a flag judges the data, rather than describes the scene, as a surface type does."""
    name = f"{flag.name}_{attribute(flag, 'standard_name')}".lower().replace("/", "_")
    meanings = legend(flag) or [Meaning(word, None) for word in words(flag)]
    if _QUALITY_NAME.search(name) or _has_flag_title(flag):
        return True
    if not meanings:
        return has_flag_name(str(flag.name), attribute(flag, "units"))
    return any(_grade(one) == "bad" for one in meanings)


def has_quality_flags(dataset: xr.Dataset) -> bool:
    """Whether a file judges its values, as no model's does. There, `qc` is cloud water."""
    flags = (one for one in dataset.data_vars.values() if is_flag(one) and tells_quality(one))
    return any(legend(flag) or _has_flag_title(flag) for flag in flags)


def _grade(meaning: Meaning) -> Literal["good", "bad", "open"]:
    word = meaning.assessment or meaning.word
    if meaning.assessment == "indeterminate":  # ARM's word for suspect
        return "bad"
    if _BAD.search(word):
        return "open" if _MENDED.search(word) else "bad"
    if meaning.code is None and _SET_EITHER_WAY.search(word):
        return "open"
    good = _GOOD.search(word) and not _NEGATED.search(word)
    return "good" if good or _HARMLESS.search(word) else "open"


def _descriptive(meanings: list[Meaning]) -> list[Meaning]:
    """Those that neither approve nor reject, and leave no doubt either."""
    summed_up = any(one.mask and _OVERALL.search(one.word) for one in meanings)
    return [
        one
        for one in meanings
        if _grade(one) == "open"
        and (_DESCRIPTIVE.search(one.word) or (summed_up and not _ALARM.search(one.word)))
    ]


def _meanings(flag: xr.DataArray, codes: np.ndarray) -> list[Meaning]:
    """The flag's legend. Without one, words such as "good" and "bad" speak for themselves."""
    if (stated := legend(flag)) or codes.dtype.kind != "U":
        return stated
    labels = [str(label) for label in np.unique(codes) if label]
    return [Meaning(label.lower().replace(" ", "_"), label) for label in labels]


def _are_names(flag: xr.DataArray, codes: np.ndarray) -> bool:
    """Whether a mere `flag` is filled with words that pass no judgement, as a ship's country."""
    if str(flag.name).lower() != "flag" or codes.dtype.kind != "U" or legend(flag):
        return False
    labels = [one.word for one in _meanings(flag, codes)]
    judging = any(_BAD.search(word) or _GOOD.search(word) for word in labels)
    are_words = all(word[:2].isalpha() and len(word) > 1 for word in labels)
    return are_words and not judging and 2 * (codes != "").sum() > codes.size


def _interpret(flag: xr.DataArray, codes: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Where the meanings reject the data (None if none could), and where they leave it open."""
    meanings, is_text = _meanings(flag, codes), codes.dtype.kind == "U"
    nowhere, explained = np.zeros(codes.shape, bool), codes == "" if is_text else np.isnan(codes)
    if _are_names(flag, codes):
        return None, nowhere
    if not meanings and not is_text and (least := least_score(flag)) is not None:
        return codes < least, nowhere
    if summary := next((one for one in meanings if one.word in _SET_IF_NOT), None):
        return summary.holds(codes), nowhere
    if meanings and meanings[0].word == "accepted" and meanings[0].mask is None and legend(flag):
        # The World Ocean Database names the test that failed, beside the one word "accepted".
        return ~explained & ~meanings[0].holds(codes), nowhere
    descriptive = _descriptive(meanings)
    grades = ["good" if one in descriptive else _grade(one) for one in meanings]
    where = dict.fromkeys(("good", "bad", "open"), nowhere)
    for meaning, grade in zip(meanings, grades, strict=True):
        where[grade] = where[grade] | meaning.holds(codes)
    explained = explained | where["good"] | (codes == ("0" if is_text else 0))
    if any(one.mask is not None and one.code is not None for one in meanings):
        explained = ~nowhere  # Other patterns of the bits mean nothing.
    doubtful = (where["open"] | ~explained) & ~where["bad"]
    return where["bad"] if "bad" in grades else None, doubtful


def _unaccepted(flag: xr.DataArray, codes: np.ndarray, chosen: Sequence[int | str]) -> np.ndarray:
    meanings, is_text = _meanings(flag, codes), codes.dtype.kind == "U"
    accepted: list[int | str | None] = []
    for item in map(str, chosen):
        if named := [one.key for one in meanings if one.word == item.lower()]:
            accepted += named
        elif is_ascii(meanings) and len(item) == 1:
            accepted.append(ord(item))
        elif item.removeprefix("-").isdigit():
            accepted.append(int(item))
        elif is_text and (len(item) == 1 or not legend(flag)):
            accepted.append(item)
        else:
            known = [one.word for one in meanings]
            hint = suggest(item, known) if known else "Give its codes as numbers."
            raise SettingsError(f"accept_flags: {flag.name!r} has no meaning {item!r}. {hint}")
    if is_text:
        return ~np.isin(codes, [str(code) for code in accepted])
    if all(one.mask is None for one in meanings):
        return ~np.isin(codes, [code for code in accepted if isinstance(code, int)])
    others = [one.holds(codes) for one in meanings if one.key not in accepted]
    return np.any([np.isnan(codes), *others], axis=0)


def _beyond(flag: xr.DataArray, codes: np.ndarray, bound: str) -> np.ndarray | None:
    """Where the codes break a bound such as ">= 0.75"; None for "all"."""
    if not (match := _BOUND.fullmatch(bound)):
        return None
    if codes.dtype.kind == "U":
        raise SettingsError(f"accept_flags: {flag.name!r} holds text. List the codes that pass.")
    limit = float(match[2])
    limit += ord("0") if is_ascii(legend(flag)) and limit < 10 else 0
    return ~_COMPARE[match[1]](codes, limit)


class Verdict(NamedTuple):
    """What a flag says of each of its elements."""

    bad: xr.Variable
    #: Where it could not be interpreted.
    doubtful: xr.Variable
    #: Its codes, if they should be kept as a column.
    codes: xr.Variable | None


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
                return one == "all" or _BOUND.fullmatch(one) is not None
            is_list = isinstance(one, Sequence | set | np.ndarray)
            return is_list and all(isinstance(item, int | str | np.integer) for item in one)  # type: ignore[attr-defined]

        if not isinstance(self.accepted, Mapping) or not all(
            isinstance(key, str) and is_choice(one) for key, one in self.accepted.items()
        ):
            raise SettingsError(
                'accept_flags gives each flag a list of codes or meanings, a bound, or "all", as '
                f'in {{"*_QC": [1, 2], "qa_value": ">= 0.75"}}; not {self.accepted!r}.'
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
    ) -> Verdict:
        """Apply a flag, and record that.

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
        if isinstance(chosen, str):
            bad, doubtful = _beyond(flag, codes.values, chosen), nowhere
        elif chosen is not None:
            bad, doubtful = _unaccepted(flag, codes.values, list(chosen)), nowhere
        elif rule is not None:
            bad, doubtful = rule.values, nowhere
        else:
            bad, doubtful = _interpret(flag, codes.values)
            if not apply and bad is not None:
                bad, doubtful = None, doubtful | bad
        (self.kept if bad is None else self.applied).add(name)
        if not quiet:
            self.doubt(name, doubtful)
        column = codes if bad is None or doubtful.any() or _descriptive(legend(flag)) else None
        rejected = xr.Variable(codes.dims, nowhere if bad is None else bad)
        return Verdict(rejected, xr.Variable(codes.dims, doubtful), column)

    def doubt(self, name: str, where: np.ndarray) -> None:
        """Note the values of a flag that could not be interpreted, for the warning."""
        if where.any():
            self.doubtful[name] = max(int(where.sum()), self.doubtful.get(name, 0))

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
            f'pass, as in accept_flags={{"{name}": [0, 1]}}, or a bound such as ">= 70", or "all".'
        )
