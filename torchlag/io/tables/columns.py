"""Which column of a table holds what, from the names that programs give them."""

import re
from collections.abc import Mapping, Sequence

from ...errors import listing
from ..units import UNIT, fold
from .choice import SIZES, Choice

_SUFFIX = re.compile(
    rf"(?:[ _/,.]+(?:in )?(?P<bare>{UNIT})\.*|\s*[(\[](?!\d+[)\]])(?P<held>[^()\[\]]*)[)\]])$"
)
_PLACES = (
    "{} centroid{} {}centroid centroids{} center{} {}center centre{} {}centre c{} {}c pos{} {}pos "
    "position{} {}position {}coordinate {}coord centerofmass{} com{} {}m {}cg "
    "locationcenter{} areashapecenter{}"
)
# Where a table has several names for one role, the earliest here wins.
_NAMES = {
    "id": "id grainid featureid featureids grain grainno grainnumber grainnr cellid label name no "
    "objectnumber",
    **{axis: _PLACES.replace("{}", axis) for axis in "xyz"},
    "area": "area areas grainarea areashapearea",
    "volume": "volume volumes grainvolume vol featurevolumes areashapevolume",
    "diameter": "diameter diameters equivalentdiameter equivalentdiameters equivalentdiameterarea "
    "equivdiameter graindiameter equivalentcirclediameter diameq eqdiameter ecd esd",
    "radius": "radius radii grainradius equivalentradius eqradius radeq",
}
_KNOWN = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_NUMBERED = re.compile(r"(x|centroids?|tvecc|position|pos)([0-3])")


def key(name: str) -> str:
    """A name without its case, unit and punctuation. ImageJ's %Area stays apart from Area."""
    return re.sub(r"[^\w%]|_", "", _SUFFIX.sub("", fold(name)))


def unit_in(name: str) -> str:
    """The unit that a column's name ends in, which in brackets may be any text; or nothing."""
    if (suffix := _SUFFIX.search(fold(name))) is None:
        return ""
    written = re.search(r"[(\[]([^()\[\]]*)[)\]]\s*$", name)  # for messages, as it was typed
    unit = suffix["bare"] or (written[1] if written else suffix["held"])
    return unit.strip(" -").removeprefix("in ")


def is_unit(cell: str) -> bool:
    """Whether a cell holds only a unit, as in a row of them under the header."""
    return re.fullmatch(rf"{UNIT}|[(\[].*[)\]]|[-%°]|deg|rad", fold(cell)) is not None


def is_known(name: str) -> bool:
    """Whether a name is one for an id, a coordinate or a size."""
    return key(name) in _KNOWN or _NUMBERED.fullmatch(key(name)) is not None


def is_id(name: str) -> bool:
    """Whether a name is one for a column of grain numbers. A label or a name may be text."""
    return key(name) not in ("label", "name") and _KNOWN.get(key(name), ("",))[0] == "id"


def is_feature_id(name: str) -> bool:
    """Whether a name is the one with which DREAM.3D heads each section of its tables."""
    return key(name) == "featureid"


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """The columns that a user's name stands for: exactly, or else loosely."""
    for form in (str.strip, fold, key):
        if found := [k for k, name in enumerate(names) if form(name) == form(wanted)]:
            return found
    return []


def locate(names: Sequence[str], wanted: str, asked: str) -> int:
    """The one column that a name or a number from 1 stands for. ``asked`` starts a refusal."""
    found = matches(names, wanted)
    if not found and wanted.isdecimal() and int(wanted) > 0:
        return int(wanted) - 1
    if len(found) != 1:
        raise ValueError(
            f"{asked}, but {len(found) or 'no'} columns have that name: "
            f"give a column's number, from 1, or a name out of: {listing(names, 40) or 'none'}"
        )
    return found[0]


def _numbered_axes(names: Sequence[str], choice: Choice) -> dict[str, int]:
    """Coordinates such as X_1, X_2. scikit-image's centroid-0, centroid-1 are in array order."""
    stems: dict[str, list[tuple[int, int]]] = {}
    for place, name in enumerate(names):
        if found := _NUMBERED.fullmatch(key(name)):
            stems.setdefault(found[1], []).append((int(found[2]), place))
    if len(stems) != 1:
        return {}
    ((stem, entries),) = stems.items()
    numbers, places = zip(*sorted(entries), strict=True)
    if numbers not in ((0, 1), (0, 1, 2), (1, 2), (1, 2, 3)):
        return {}
    if stem == "centroids" and min(numbers) > 0 and any(map(is_feature_id, names)):
        return {}  # DREAM.3D counts from 0, so x is missing
    if stem == "centroid" and numbers[0] == 0:
        first = names[places[0]]
        if "-" not in first and not any(key(name) == "label" for name in names):
            as_x, as_array = (dict(zip("xyz", own, strict=False)) for own in (places, places[::-1]))
            raise ValueError(
                f"{first!r} may be x, or the first axis of an array: give {choice.advice(as_x)} "
                f"if it is x, and otherwise {choice.advice(as_array)}"
            )
        places = places[::-1]
    return dict(zip("xyz", places, strict=False))


def own_axis(names: Sequence[str], place: int, otherwise: int, array_order: bool) -> int:
    """Which of x, y, z a column is by its name, from 0, whatever role it was given."""
    keys = [key(name) for name in names]
    name = keys[place] if place < len(keys) else ""
    if (role := _KNOWN.get(name, ("",))[0]) in ("x", "y", "z"):
        return "xyz".index(role)
    if found := _NUMBERED.fullmatch(name):
        stem = sorted({one for one in keys if _NUMBERED.fullmatch(one) and one[:-1] == found[1]})
        if stem[0] != "centroid0":
            return stem.index(name)
        if array_order:
            return stem[::-1].index(name)
    return otherwise


def lacks_size(names: Sequence[str]) -> bool:
    """Whether no column has the name of a size."""
    return not any(_KNOWN.get(key(name), ("",))[0] in SIZES for name in names)


def find_roles(names: Sequence[str], choice: Choice, unfit: set[int]) -> dict[str, int]:
    """The places of the id, the coordinates and one size. ``unfit`` columns make poor ids."""
    if choice.places:
        return choice.places
    roles = {
        role: locate(names, to, f"columns has {role}={to}") for role, to in choice.named.items()
    }
    if len(set(roles.values())) < len(roles):
        raise ValueError("columns gives one column two roles")
    ranked: dict[str, list[tuple[int, int]]] = {}
    for place, name in enumerate(names):
        role, rank = _KNOWN.get(key(name), ("", 0))
        if not name and place not in unfit:
            role, rank = "id", 50 + place  # ImageJ and pandas give their row numbers no name
        if role == "id" and place in unfit:
            rank += 100
        if role and place not in roles.values():
            ranked.setdefault(role, []).append((rank, place))

    def take(role: str) -> None:
        if role not in roles and role in ranked:
            best = [place for rank, place in ranked[role] if rank == min(ranked[role])[0]]
            if len(best) > 1:
                both = " and ".join(f"{place + 1} ({names[place]})" for place in best)
                raise ValueError(
                    f"columns {both} could each be {role}: "
                    f"choose, as in {choice.advice({role: best[0]})}"
                )
            roles[role] = best[0]

    for role in ("id", "x", "y", "z"):
        take(role)
    if not roles.keys() >= {"x", "y"}:
        taken = {place for role, place in roles.items() if role != "id"}
        free = ["" if place in taken else name for place, name in enumerate(names)]
        roles = _numbered_axes(free, choice) | roles
    sizes = ("volume", "diameter", "radius", "area") if "z" in roles else SIZES
    if any(key(name) == "centroid2" for name in names) and "volume" not in ranked:
        sizes = SIZES  # scikit-image calls a volume "area"
    for role in sizes:
        if not roles.keys() & SIZES:
            take(role)
    return roles


def check_centroids(roles: Mapping[str, int], names: Sequence[str], choice: Choice) -> None:
    """Refuse roles that lack x or y."""
    if lacking := {axis: "NAME" for axis in "xy" if axis not in roles}:
        in_3d = "" if "z" in roles else ", and z=NAME too if the grains are 3D"
        found = listing(names, 40) or "unnamed"
        raise ValueError(
            f"found no column for the centroids. The columns are: {found}. "
            f"Name the right ones with {choice.advice(lacking)}{in_3d}, or export the table again "
            "with them"
        )


def about_no_sizes(names: Sequence[str], d: int, choice: Choice) -> str:
    """The warning for a table of d dimensions in which no column is a size."""
    found = f" The columns are: {listing(names, 40)}." if names else ""
    advice = choice.advice({"area" if d == 2 else "volume": choice.placeholder()})
    return (
        f"the table has no sizes, so its cells are the Voronoi cells of its centroids.{found} "
        f"If a column is a size, give {advice}, or the same with diameter or radius"
    )
