"""The settings `model_error`, a covariance Q, and `model_error_per`, the time that Q takes."""

from typing import Any

from xda.engine.window import Window
from xda.errors import SettingsError
from xda.models.error.noise import without_noise


def check_model_error_per(method: Any) -> None:
    method._check_duration("model_error_per")
    if method.model_error_per is not None and method.model_error is None:
        raise method._refuse("model_error_per", "given with model_error")


def require_noise_described(method: Any, window: Window) -> None:
    """Refuse a noisy model without a Q, for a method that runs it without its noise."""
    if without_noise(window.model) is not window.model and method.model_error is None:
        raise SettingsError(
            f"{type(method).__name__} runs the model inside {type(window.model).__name__}, "
            "without its noise. Give the covariance of that noise as model_error=."
        )


def error_period(method: Any, window: Window) -> float:
    """The time over which the error reaches Q: by default, one window."""
    per = method.model_error_per
    return window.length if per is None else window.duration(per)
