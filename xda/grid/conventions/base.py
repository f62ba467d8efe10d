"""The rules that a model family may state about its files."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, TypeAlias, get_args

import xarray as xr

from xda.errors import SettingsError, suggest
from xda.grid.conventions.formulas import Recipe

Role: TypeAlias = Literal[
    "longitude", "latitude", "X", "Y", "time", "radians",
    "depth", "height", "pressure", "level", "level_field", "in_water",
    "sea_mask", "land_mask", "u", "v", "other_point", "geometry", "constant", "wet_fraction",
    "wet_now", "bookkeeping", "on_land",
]  # fmt: skip


@dataclass(frozen=True)
class StaggeredDimension:
    """A dimension along the faces of cells.

    A variable on it needs no positions of its own, if those of the centres are two-dimensional.

    Args:
        pattern: A regular expression for the dimension's name.
        centres: The dimension of the cells' centres. It may refer to groups of the pattern.
        offset: Where the first face lies, in cells from the first centre: -0.5, 0 or 0.5.
    """

    pattern: str
    centres: str
    offset: float

    def __post_init__(self) -> None:
        _check_pattern(self.pattern, "StaggeredDimension")
        if self.offset not in (-0.5, 0, 0.5):
            raise SettingsError(
                f"StaggeredDimension: offset must be -0.5, 0 or 0.5, not {self.offset!r}."
            )


@dataclass(frozen=True)
class MeshTables:
    """The connectivity of a mesh that lacks UGRID's metadata. Its tables count nodes from 1.

    Args:
        nodes: The dimension of the nodes.
        faces: The variable that lists the nodes of each face.
        edges: The variable that lists the two nodes of each edge, if there is one.
        counts: The variable that says how many nodes each face has, if the rest are not blank.
        whole_faces: Whether a face that lacks a node is no face at all, as beside a coast.
    """

    nodes: str
    faces: str
    edges: str = ""
    counts: str = ""
    whole_faces: bool = False


@dataclass(frozen=True, eq=False)
class Convention:
    """What a model family's files mean where they have no CF metadata to say so.

    Give it to `register_convention`. A rule applies to every state that has the names in it,
    whichever model wrote that state, so choose names that are particular to the family. Only
    `generic_names`, `masks` and the role "constant" wait until the family is recognised.

    Args:
        name: The family's name.
        names: By role, a regular expression that the whole of a name must match. Begin it with
            `(?i)` for any letter case. The roles are:

            - "longitude", "latitude", "X", "Y", "time": positions and times;
            - "radians": longitudes and latitudes that, without units, are radians if they can be;
            - "depth", "height", "pressure", "level": vertical dimensions and coordinates;
            - "level_field": data variables that hold the levels of others;
            - "in_water": those of them that are depths even if they are labelled as heights;
            - "sea_mask", "land_mask": masks that are 1 on water, and 1 on land;
            - "on_land": dimensions, such as soil layers, whose variables a land mask keeps on land;
            - "wet_fraction": the open share of each cell, which is a mask where it is 0;
            - "wet_now": masks of wetting and drying, which differ between times and members;
            - "u", "v", "other_point": variables, masks and positions that are off the cells'
              centres but share their dimensions. Each variable takes those of its own point;
            - "geometry": what else a state takes from a separate mesh file;
            - "constant": constants of the grid or the run, which are not analysed;
            - "bookkeeping": what the model keeps for its own time stepping. It is not analysed
              even where the members differ.
        staggered: The dimensions along the faces of cells.
        meshes: The connectivity of unstructured meshes.
        floor_counts: Variables that count the wet layers in each column, each with the number by
            which it exceeds them. The layers below are masked along `floor_dims`.
        first_layers: For each of `floor_counts`, the variable that numbers the first wet layer
            from 1. The layers above it lie in an ice shelf.
        floor_dims: Vertical dimensions, each with 0 if it runs along layers, or 1 along interfaces.
        levels: `levels(state, dim)` gives a `Recipe` for each way to compute the levels along a
            dimension, the most trusted first. It is asked of every dimension of every state, and
            gives none for one that it does not know.
        angle: The variable that holds the angle from east to the grid's x axis, or the two that
            hold its sine and cosine.
        mesh_levels: For each vertical dimension of a mesh file, its name in a state. In that name,
            `{point}` stands for t, u or v.
        mesh_dims: For other dimensions of a mesh file, a regular expression for their names in a
            state, where sizes alone cannot tell. It too may hold `{point}`.
        masks: `masks(state)` gives further masks that are true where the state is valid, each
            under the name of the variable at whose points it lies.
        recognised_by: A function that says whether a state is of this family, or a list of signs
            of which one is enough. A sign lists, separated by spaces, variables and dimensions
            that are all present, and global attributes as `name=regex`, which is searched for.
        generic_names: As `names`, for names that other models use in other senses. It serves the
            roles "sea_mask", "land_mask", "u", "v", "other_point", "geometry", "constant" and
            "bookkeeping".
        point_offsets: For "u", "v" and "other" points that share the centres' dimensions, the steps
            along (y, x) to the cells on their far side. Their masks are derived by it.
        neighbours: Tables that list the cells beside each edge, counted from 1, each with the
            dimension of those cells. Masks and levels reach the edges through them.
        notes: What is read from the family's files, in a sentence or two.
        tried_on: The real files that the rules were tried on, if any.
    """

    name: str
    _: KW_ONLY
    names: Mapping[Role, str] = field(default_factory=dict)
    staggered: Sequence[StaggeredDimension] = ()
    meshes: Sequence[MeshTables] = ()
    floor_counts: Mapping[str, int] = field(default_factory=dict)
    floor_dims: Mapping[str, int] = field(default_factory=dict)
    levels: Callable[[xr.Dataset, str], Iterable[Recipe]] | None = None
    angle: Sequence[str] = ()
    mesh_levels: Mapping[str, str] = field(default_factory=dict)
    recognised_by: Sequence[str] | Callable[[xr.Dataset], bool] = ()
    generic_names: Mapping[Role, str] = field(default_factory=dict)
    point_offsets: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    neighbours: Mapping[str, str] = field(default_factory=dict)
    first_layers: Mapping[str, str] = field(default_factory=dict)
    mesh_dims: Mapping[str, str] = field(default_factory=dict)
    masks: Callable[[xr.Dataset], Mapping[str, xr.Variable]] | None = None
    notes: str = ""
    tried_on: str = ""

    def __post_init__(self) -> None:
        owner = f"Convention {self.name!r}"
        mappings = ("names", "generic_names", "floor_counts", "floor_dims", "mesh_levels")
        for rule in (*mappings, "point_offsets", "neighbours", "first_layers", "mesh_dims"):
            if not isinstance(getattr(self, rule), Mapping):
                raise SettingsError(f"{owner}: {rule} must be a mapping.")
        for rule, kind in (
            ("staggered", StaggeredDimension),
            ("meshes", MeshTables),
            ("angle", str),
        ):
            given = getattr(self, rule)
            if not isinstance(given, list | tuple) or not all(isinstance(g, kind) for g in given):
                raise SettingsError(f"{owner}: {rule} must be a list of {kind.__name__}.")
        if len(self.angle) > 2:
            raise SettingsError(f"{owner}: angle must name an angle, or its sine and cosine.")
        if self.levels is not None and not callable(self.levels):
            raise SettingsError(f"{owner}: levels must be a function of a state and a dimension.")
        if self.masks is not None and not callable(self.masks):
            raise SettingsError(f"{owner}: masks must be a function of a state.")
        signs = () if callable(self.recognised_by) else self.recognised_by
        if not isinstance(signs, list | tuple) or not all(
            isinstance(sign, str) and sign.strip() for sign in signs
        ):
            raise SettingsError(
                f"{owner}: recognised_by must be a function of a state, or a list of signs such "
                "as ['xi_rho eta_rho', 'source=ROMS']."
            )
        for word in " ".join(signs).split():
            _check_pattern(word.partition("=")[2], owner)
        for role, pattern in (*self.names.items(), *self.generic_names.items()):
            if role not in get_args(Role):
                raise SettingsError(
                    f"{owner}: no role is {role!r}. {suggest(role, get_args(Role))}"
                )
            _check_pattern(pattern, owner)

    def recognises(self, state: xr.Dataset) -> bool:
        """Whether a state bears the signs of this family."""
        if callable(self.recognised_by):
            return bool(self.recognised_by(state))
        return any(all(_shows(state, word) for word in sign.split()) for sign in self.recognised_by)


def _shows(state: xr.Dataset, word: str) -> bool:
    name, is_attribute, pattern = word.partition("=")
    if is_attribute:
        return name in state.attrs and bool(re.search(pattern, str(state.attrs[name])))
    return name in state.variables or name in state.dims


def _check_pattern(pattern: str, owner: str) -> None:
    try:
        re.compile(pattern)
    except (re.error, TypeError):
        raise SettingsError(
            f"{owner}: {pattern!r} is not a regular expression, such as 'lon|lon_[uv]'."
        ) from None
