"""The checks on a running ensemble."""

from typing import Any

from xda.errors import warn


class MissingValueWatch:
    """Notices a model that starts to return NaN, which an analysis would only skip."""

    def __init__(self) -> None:
        self._masked: int | None = None
        self._warned = False

    def check(self, counts: dict[str, Any], time: Any) -> None:
        skipped, masked = int(counts["skipped"].sum()), int(counts["masked"].sum())
        lost = 0 if self._masked is None else masked - self._masked
        if (skipped or lost > 0) and not self._warned:
            self._warned = True
            what = f"{skipped} points were missing in some members"
            what = what if skipped else f"{lost} more points were missing in every member"
            warn(
                f"At {time}, {what} and not analysed. The model may be unstable; "
                "`skipped` and `masked` in run['cycles'] count them in every cycle."
            )
        self._masked = masked
