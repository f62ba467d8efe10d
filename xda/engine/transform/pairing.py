"""Keeping each member of one component paired with the same member of the others."""

from xda.covariance.inflation import AdditiveInflation
from xda.engine.method import Method
from xda.engine.request import Request
from xda.engine.transform.method import TransformMethod
from xda.errors import SettingsError


def check_pairing(request: Request, method: Method) -> None:
    """Refuse random draws that would tear members apart, or tie components together."""
    if len(request.states) < 2:
        return
    filters = {
        name: None if name in request.idle else method.ensemble_filter(name)
        for name in request.states
    }
    rotations = {name: own.seed for name, own in filters.items() if own and own.rotate}
    if rotations:
        _require_one_rotation(rotations, list(filters))
        request.require_paired_members("rotate=True")
    _require_own_noise({name: own for name, own in filters.items() if own})


def _require_one_rotation(seeds: dict[str, int], components: list[str]) -> None:
    first, seed = next(iter(seeds.items()))
    for name in components:
        if seeds.get(name) != seed:
            why = "has another seed" if name in seeds else "is not rotated"
            raise SettingsError(
                f"rotate=True would mix the members of {first!r} apart from those of {name!r}, "
                f"which {why}. Analyse every component with rotate=True and one seed, or none."
            )


def _require_own_noise(filters: dict[str, TransformMethod]) -> None:
    users: dict[int, str] = {}
    for name, method in filters.items():
        for each in method.inflations:
            if isinstance(each, AdditiveInflation):
                seed = method.seed if each.seed is None else each.seed
                if users.setdefault(seed, name) != name:
                    raise SettingsError(
                        f"{users[seed]!r} and {name!r} would draw the same noise. In "
                        "xda.Coupled, give each AdditiveInflation a seed of its own."
                    )
