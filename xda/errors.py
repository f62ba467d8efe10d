"""The errors and warnings that users can act on."""

import difflib
import inspect
import os
import pickle
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class XdaError(Exception):
    """A fault in the input or settings. The message names the cause and the fix."""


class StateError(XdaError, ValueError):
    """A state or ensemble that cannot be analysed as given."""


class ObservationError(XdaError, ValueError):
    """Observations that are malformed or do not fit the state."""


class UnitsError(XdaError, ValueError):
    """Units that are unknown or incompatible."""


class SettingsError(XdaError, ValueError):
    """An argument or configuration value that is invalid or unsupported."""


class FileError(XdaError):
    """A file that cannot be read or written."""


class ModelError(XdaError):
    """A forecast that failed, or whose output cannot be used."""


class StoreError(XdaError):
    """A run store that is in use, damaged, or not of this run."""


class ClusterError(XdaError):
    """A dask cluster that cannot be reached, or that has lost the work."""


class XdaWarning(UserWarning):
    """Input that xda handled, in a way the user should know about."""


def current_worker() -> Any:
    """The dask.distributed worker whose task this thread is running, or None."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return None


def warn(message: str) -> None:
    """Issue an `XdaWarning`, attributed to the first caller outside xda."""
    if (worker := current_worker()) is not None:
        # Clients issue this event as a warning. Nobody reads a worker's own.
        event = {"message": pickle.dumps(message), "category": pickle.dumps(XdaWarning)}
        worker.log_event("warn", event)
        return
    package = os.path.dirname(__file__) + os.sep
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, XdaWarning, stacklevel=level)


def suggest(name: object, candidates: Iterable[object], most: int = 20) -> str:
    """Sentences that offer the nearest candidate to a mistyped name, then list the choices."""
    names = sorted({str(candidate) for candidate in candidates})
    if not names:
        return "There is nothing to choose from."
    folded = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    listed = ", ".join(names[:most]) + (", ..." if len(names) > most else "")
    return (f"Did you mean {folded[close[0]]!r}? " if close else "") + f"Choose from: {listed}."
