"""The settings `model_error`, a covariance Q, and `model_error_per`, the time that Q takes."""

import math
from typing import Any

import numpy as np

from xda.engine.window import Window
from xda.errors import SettingsError
from xda.models.checks import ROUNDING
from xda.models.error.noise import without_noise
from xda.models.traits import time_step

_MOST_STEPS = 10_000  # in a window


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


def model_step(method: Any, window: Window) -> float | None:
    """The method's `time_step`, or else the model's own, if xda knows it."""
    if method.time_step is not None:
        return window.duration(method.time_step)
    return time_step(without_noise(window.model), window.start)


def step_ends(window: Window, step: float) -> np.ndarray:
    """When each of the model's steps ends, from the window's start. The last may be short."""
    count = max(math.ceil(window.length / step * (1 - ROUNDING)), 1)
    if count > _MOST_STEPS:
        raise SettingsError(
            f"Model error would be added in each of a window's {count:,} steps, and the limit is "
            f"{_MOST_STEPS:,}. Give a longer time_step=."
        )
    return np.append(np.arange(1, count) * step, window.length)
