"""What a model is to xda."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from xda.errors import SettingsError
from xda.settings import Settings


@runtime_checkable
class Model(Protocol):
    """Anything that advances a state or a whole ensemble.

    Only `forecast` is required. Some methods use these too:

    - `forced(state, increment, start, end)` is `forecast`, while adding all of `increment`
      gradually between `start` and `end`. The increment has some of the state's variables, with
      their members and units. For a tree it has a child for every component, perhaps empty.
    - `tangent(state, perturbation, start, end)` is M dx: the change at `end` that a small
      `perturbation` at `start` grows into.
    - `adjoint(state, sensitivity, start, end)` is M' dy: the gradient at `start` of what has the
      gradient `sensitivity` at `end`.

    The last two are taken about a single `state` at `start`. Their second argument has the state's
    variables, and may hold several vectors along `member`. The result has the same form, and no
    trajectory.
    """

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        """The state at `end`, from `state` at `start`, which it must leave unchanged.

        To have observations compared at their own times, return a `time` dimension whose
        coordinate lies within the window and finishes at `end`.
        """


@dataclass(frozen=True)
class Unguarded(Settings):
    """A model whose function is handed the state itself, where others get a copy."""

    forecast: Callable[[Any, Any, Any], Any]


def check_is_model(model: object) -> None:
    if isinstance(model, type) or not callable(getattr(model, "forecast", None)):
        raise SettingsError(
            f"A model needs a method forecast(state, start, end), which {model!r} lacks. "
            "Wrap a function in xda.FunctionModel."
        )
