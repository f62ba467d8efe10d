"""Why an observation was or was not used."""

from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """The values of an observation's `status`. Files store these numbers, so they never change."""

    USED = 0
    MISSING_VALUE = 1
    MISSING_POSITION = 2
    OUTSIDE_DOMAIN = 3
    OUTSIDE_LEVELS = 4
    OUTSIDE_TIMES = 5
    LAND_OR_MISSING_STATE = 6
    OUT_OF_REACH = 7
    OPERATOR_UNDEFINED = 8
    DATE_NOT_IN_CALENDAR = 9
    BACKGROUND_CHECK = 10
    # From here on, reasons are given before an analysis, and every analysis keeps them.
    PROVIDER_FLAG = 11
    OUT_OF_RANGE = 12
    DUPLICATE = 13
    THINNED = 14
    SUPEROBBED = 15
    PASSIVE = 16

    @property
    def label(self) -> str:
        """The name in plain words, such as "outside domain"."""
        return self.name.lower().replace("_", " ")


def flag_attributes() -> dict[str, Any]:
    """The attributes that make `status` a CF flag variable."""
    return {
        "long_name": "assimilation status",
        "standard_name": "status_flag",
        "flag_values": np.array(list(Status), dtype=np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def flag(status: np.ndarray, where: np.ndarray, reason: Status | np.ndarray) -> None:
    """Record `reason` in place, unless a row already has one: the first reason stands."""
    np.copyto(status, reason, where=where & (status == 0), casting="unsafe")
