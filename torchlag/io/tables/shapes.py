"""Which columns of a table hold the grains' shapes: an ellipse, an ellipsoid, or second moments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

from .columns import key, own_axis
from .conventions import ELLIPSE, PROGRAMS, SCIKIT_IMAGE, Program

INERTIA, MOMENTS = "inertia_tensor", "moments_central"  # scikit-image's
ELLIPSOID = "AxisLengths"  # DREAM.3D's, with its AxisEulerAngles
_ELLIPSOID_KEYS = [f"{stem}{k}" for stem in ("axislengths", "axiseulerangles") for k in range(3)]
_IN_3D = (
    "Shapes in 3D are found by name, unless --columns gives the roles in order: export DREAM.3D's "
    "AxisLengths and AxisEulerAngles, or scikit-image's inertia_tensor. Or fit the label image"
)


@dataclass
class ShapeColumns:
    """The columns from which covariances are made."""

    kind: str  # "ellipse", ELLIPSOID, INERTIA or MOMENTS
    places: dict[str, int]  # by role, or by key for moments, which are in the order of ``pairs``
    dimension: int = 2
    program: Program | None = None  # whose names an ellipse has
    named: bool = False  # whether the user chose any of the columns
    axes: list[int] = field(default_factory=list)  # the file's own, for each of x, y[, z]


class NoShapesError(ValueError):
    """Why columns that look like shapes give no covariances."""


def advice_on_shapes(d: int) -> str:
    """How to get the shapes of a table's grains, which have d dimensions."""
    if d == 3:
        return _IN_3D
    return (
        "Add the roles major, minor and angle to --columns, "
        "as in --columns major=NAME,minor=NAME,angle=NAME"
    )


def pairs(d: int) -> list[tuple[int, int]]:
    """The entries of a symmetric matrix on and above its diagonal."""
    return list(combinations_with_replacement(range(d), 2))


def _only(names: Sequence[str], found: Mapping[str, list[int]]) -> dict[str, int]:
    for role, places in found.items():
        if len(places) > 1:
            both = " and ".join(f"{place + 1} ({names[place]})" for place in places)
            raise NoShapesError(f"columns {both} could each be {role}")
    return {role: places[0] for role, places in found.items()}


def _places(names: Sequence[str], keys: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """Those of the wanted keys, or none unless all are there."""
    found = {one: [k for k, own in enumerate(keys) if own == one] for one in wanted}
    return _only(names, found) if all(found.values()) else {}


def _moments(names: Sequence[str], keys: Sequence[str]) -> ShapeColumns | None:
    for d in (3, 2):
        orders = ["".join(str(pair.count(k)) for k in range(d)) for pair in [*pairs(d), ()]]
        for kind, ends in ((INERTIA, [f"{i}{j}" for i, j in pairs(d)]), (MOMENTS, orders)):
            if places := _places(names, keys, [key(kind) + end for end in ends]):
                return ShapeColumns(kind, places, d)
    return None


def _ellipsoid(names: Sequence[str], keys: Sequence[str]) -> ShapeColumns | None:
    places = _places(names, keys, _ELLIPSOID_KEYS)
    return ShapeColumns(ELLIPSOID, places, 3) if places else None


def _ellipse(
    names: Sequence[str], keys: Sequence[str], chosen: Mapping[str, int]
) -> ShapeColumns | None:
    """The chosen columns, with the others under a program's names, and the program if all are."""
    foreign = dict(chosen) if len(chosen) == len(ELLIPSE) else None
    for program in PROGRAMS:
        own = {r: [k for k, one in enumerate(keys) if program.calls(r, one)] for r in ELLIPSE}
        found = own | {role: [place] for role, place in chosen.items()}
        if all(found.values()):
            fits = all(place in own[role] for role, place in chosen.items())
            if fits and program.beside in ["", *map(key, names)]:
                return ShapeColumns("ellipse", _only(names, found), program=program)
            if chosen and not foreign:
                foreign = _only(names, found)
    if foreign is None:
        return None
    return ShapeColumns("ellipse", {role: foreign[role] for role in ELLIPSE})


def _by_name(names: Sequence[str], keys: Sequence[str], d: int) -> ShapeColumns | None:
    if shapes := _moments(names, keys) or _ellipsoid(names, keys) or _ellipse(names, keys, {}):
        return shapes
    if _ELLIPSOID_KEYS[0] in keys:
        raise NoShapesError(
            "DREAM.3D's shapes take all three of both AxisLengths and AxisEulerAngles: export them"
        )
    if all(any(role in one for one in keys) for role in ELLIPSE[:2]):
        lacking = "no angle of a known convention" if d == 2 else "the grains are 3D"
        raise NoShapesError(
            f"the table has major and minor axes, but {lacking}. {advice_on_shapes(d)}"
        )
    return None


def find_shapes(
    names: Sequence[str], roles: Mapping[str, int], d: int, by_name: bool
) -> ShapeColumns | None:
    """The ellipse among the roles, or else whatever shapes are found ``by_name``."""
    chosen = {role: roles[role] for role in ELLIPSE if role in roles}
    taken = {roles.get(role) for role in ("id", "x", "y", "z")}
    keys = ["" if place in taken else key(name) for place, name in enumerate(names)]
    if chosen:
        if (shapes := _ellipse(names, keys, chosen)) is None:
            lacking = " and ".join(role for role in ELLIPSE if role not in chosen)
            raise NoShapesError(f"columns has {' and '.join(chosen)}, so it needs {lacking} too")
    elif not by_name or (shapes := _by_name(names, keys, d)) is None:
        return None
    in_array = shapes.kind in (INERTIA, MOMENTS)
    if shapes.program:
        in_array = shapes.program.name == SCIKIT_IMAGE
    centroid = [roles[role] for role in "xyz" if role in roles]
    shapes.axes = [own_axis(names, place, k, in_array) for k, place in enumerate(centroid)]
    shapes.named = bool(chosen)
    return shapes
