"""What a report found, as data."""

from collections.abc import Iterable

from xda.engine.notices import Finding

__all__ = ["Finding", "Findings"]


class Findings(tuple[Finding, ...]):
    """The findings, gravest first. `not_checked` says what could not be judged, and why."""

    not_checked: tuple[str, ...]

    def __new__(cls, found: Iterable[Finding] = (), not_checked: Iterable[str] = ()) -> "Findings":
        self = super().__new__(cls, found)
        self.not_checked = tuple(not_checked)
        return self

    @property
    def summary(self) -> str:
        if self:
            return f"{len(self)} finding{'s' * (len(self) > 1)}."
        return "No findings, but not all could be checked." if self.not_checked else "No findings."

    def __repr__(self) -> str:
        skipped = (f"Not checked: {reason}" for reason in self.not_checked)
        return "\n".join([self.summary, *(f"- {each}" for each in self), *skipped])
