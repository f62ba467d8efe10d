"""What a flag that no variable claims is about, going by its name."""

import re
from collections.abc import Iterable

from xda.io.readers.cf.variables import name_words
from xda.io.readers.flags import has_flag_name
from xda.io.readers.legends import PMEL_FLAG

_JUDGING = {
    "qc", "qa", "qf", "dqf", "qv", "qual", "quality", "qartod", "qcflag", "flag", "flags", "status",
    "validity",
}  # fmt: skip
# These single out no quantity. A scatterometer's wvc is its pixel, and l2p is GHRSST's level.
_GENERAL = {
    "level", "code", "control", "value", "score", "indicator", "summary", "result", "results",
    "overall", "main", "primary", "agg", "aggregate", "rollup", "data", "obs", "observation",
    "measurement", "profile", "pixel", "retrieval", "processing", "product", "option", "wvc",
}  # fmt: skip
_PROCESSING_LEVEL = re.compile(r"(?i)^l[1-4][a-z]?_")
# Unlike habitat_quality or rain_flag, a name with one of these is sure to judge some measurement.
_OF_MEASUREMENT = re.compile(
    r"(?<![a-z])(qc|qa|d?qf|qv|qual|qartod|qcflag|quality.(flags?|codes?|control|indicator)"
    r"|(instrument|sensor|error).(flags?|status|quality))(?![a-z])"
)


def topic(flag: str) -> frozenset[str]:
    """The words that say what a flag is about, as `sal` does in `sal_qc`."""
    words = name_words(_PROCESSING_LEVEL.sub("", re.sub(r"(?<=QC|Qc)(?=Flag)", "_", flag)))
    return frozenset(word for word in words - _JUDGING - _GENERAL if not word.isdigit())


def is_general(flag: str) -> bool:
    """Whether it is plainly for all the data, as `qc` and `quality_level` are."""
    return not topic(flag) and bool(name_words(flag) & _JUDGING or has_flag_name(flag))


def judges_measurements(flag: str) -> bool:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", flag).lower()
    return bool(_OF_MEASUREMENT.search(parted) or PMEL_FLAG.fullmatch(flag))


def _hints_at(flag: str, name: str) -> bool:
    """Whether its topic has a word of the name, the start of one, or the initials."""
    initials = "".join(word[0] for word in re.findall(r"[a-z]+", name.lower()))
    starts = tuple(topic(flag))
    return initials in starts or any(word.startswith(starts) for word in name_words(name))


def may_judge(flag: str, own: Iterable[str], others: Iterable[str], title: str = "") -> bool:
    """Whether it looks like a quality flag of the data that go by the names `own`."""
    if has_flag_name(flag) and any(_hints_at(flag, name) for name in own):
        return True
    is_quality = judges_measurements(flag) or judges_measurements(title)
    return is_quality and not any(_hints_at(flag, name) for name in others)
