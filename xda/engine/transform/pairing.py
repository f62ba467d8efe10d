"""Keeping each member of one component paired with the same member of the others."""

from xda.engine.method import Method
from xda.engine.request import Request
from xda.errors import SettingsError


def check_pairing(request: Request, method: Method) -> None:
    """Refuse rotations that would tear members apart."""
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


def _require_one_rotation(seeds: dict[str, int], components: list[str]) -> None:
    first, seed = next(iter(seeds.items()))
    for name in components:
        if seeds.get(name) != seed:
            why = "has another seed" if name in seeds else "is not rotated"
            raise SettingsError(
                f"rotate=True would mix the members of {first!r} apart from those of {name!r}, "
                f"which {why}. Analyse every component with rotate=True and one seed, or none."
            )
