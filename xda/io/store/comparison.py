"""Whether a run is being resumed with the settings that its store describes."""

import json
from collections.abc import Callable
from typing import Any

from xda.errors import warn

_UNSET = "its default"
# A store leaves out defaults, so an older one lacks these even where the call gave them.
_FORMER_DEFAULTS = {
    "LocalPF.effective_size": 0.5,
    "LocalPF.mixing": 0.3,
    "LocalPF.passes": 3,
    "OuterLoop.scale": 1.0,
    **{"UKF.alpha": 1.0, "UKF.beta": 2.0, "UKF.kappa": 0.0},
    **{f"{name}.iterations": 200 for name in ("Var3D", "Var4D", "EnVar")},
    **{f"{name}.outer_loops": 10 for name in ("Var3D", "Var4D", "EnVar")},
}


def difference(
    before: Any, now: Any, where: str, is_moved: Callable[[str, str], bool] = str.__eq__
) -> str | None:
    """The first setting that differs, in words."""
    if before == now or (
        isinstance(before, str) and isinstance(now, str) and is_moved(before, now)
    ):
        return None
    if isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        before, now = dict(enumerate(before)), dict(enumerate(now))
    if isinstance(before, dict) and isinstance(now, dict):
        if _is_former_fit(before, now):
            warn(
                f"This run began with an earlier SpatialCovariance.fit, as {where.lstrip('.')}. "
                "It goes on with the covariance that is given now, whose lengths may differ."
            )
            return None
        for key in before | now:
            pair = before.get(key, _UNSET), now.get(key, _UNSET)
            if pair == (_UNSET, _FORMER_DEFAULTS.get(f"{now.get('name')}.{key}", _UNSET)):
                continue
            if key == "labels" and "shape" in now and key not in before:  # older stores lack them
                continue
            if found := difference(*pair, f"{where}.{key}", is_moved):
                return found
        return None
    shown = [value if value is _UNSET else json.dumps(value) for value in (before, now)]
    return f"{where[1:]} was {shown[0]} and is now {shown[1]}"


def _is_former_fit(before: dict[str, Any], now: dict[str, Any]) -> bool:
    """The first release fitted lengths too short, so the same call cannot give the same again."""
    if not before.get("name") == now.get("name") == "SpatialCovariance":
        return False
    old, new = before["std"], now["std"]
    if not (isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys()):
        return False
    scales = [each.get(key, {}) for each in (before, now) for key in ("length", "vertical_length")]
    fields = all(isinstance(each, dict) for each in (*old.values(), *new.values(), *scales))
    released = fields and all("labels" not in old[n] and "labels" in new[n] for n in old)
    return released and scales[:2] != scales[2:]
