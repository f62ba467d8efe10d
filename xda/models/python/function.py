"""A model from Python functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xda.settings import Settings


@dataclass(frozen=True)
class FunctionModel(Settings):
    """A model from a Python function.

    Args:
        function: Called as `function(state, start, end)` with the whole ensemble.
        tangent: Called as `tangent(state, perturbation, start, end)` with a single state at
            `start`, and perturbations that may lie along `member`. It returns them at `end`.
        adjoint: Called likewise with sensitivities at `end`, which it returns at `start`.
        forced: Called as `forced(state, increment, start, end)` by `IAU`: a forecast that adds
            all of each member's increment on the way.
    """

    function: Callable[[Any, Any, Any], Any]
    tangent: Callable[[Any, Any, Any, Any], Any] | None = None
    adjoint: Callable[[Any, Any, Any, Any], Any] | None = None
    forced: Callable[[Any, Any, Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise self._refuse("function", "a function of (state, start, end)")
        for name in ("tangent", "adjoint", "forced"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise self._refuse(name, "a function of (state, vector, start, end)")

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        # A copy, so that a function which works in place cannot alter what the caller holds.
        return self.function(state.copy(deep=True), start, end)
