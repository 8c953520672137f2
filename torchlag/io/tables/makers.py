"""Which program wrote a table's orientations, as its header shows, and that program's axes."""

import re
from collections.abc import Collection

from ..frames import Maker
from .columns import key
from .layout import Layout

_AS_MAP = "the orientations are taken to be in the map's axes (see --frame)"
_AS_A = (
    "the table does not say where a hexagonal crystal's x lies, so it is taken along a, as in OIM "
    "and DAMASK. Give --crystal-x a to confirm that, or --crystal-x 'a*' if the orientations are "
    "Oxford's, MIDAS's or in MTEX's default axes"
)
_OIM = Maker(
    "edax2",
    frame_warning="an OIM grain file does not record its coordinate setting, so the orientations "
    "are taken to be in EDAX's usual setting 2. Give --frame edax2 to confirm that, or else "
    "--frame edax1, edax3, edax4 or map",
)
_OXFORD = Maker(
    "oxford",
    "a*",
    frame_warning="the columns have Oxford's names, so the orientations are taken to be in its "
    "usual frame, a half turn about x from the map's axes. Give --frame oxford to confirm that, or "
    "--frame map if they are in the map's axes",
)
_PERHAPS_OXFORD = Maker(
    frame_warning="the orientations are taken to be in the map's axes, though Euler1 to Euler3 are "
    "also Oxford's names. Give --frame map to confirm that, or --frame oxford if they are Oxford's",
    crystal_x_warning=_AS_A,
)
_MTEX = Maker(
    crystal_x="a*",
    frame_note=_AS_MAP,
    crystal_x_warning="the columns have MTEX's names, so a hexagonal crystal's x is taken along "
    "a*, which is its default. Give --crystal-x 'a*' to confirm that, or --crystal-x a if its "
    "crystal symmetry has X||a, as it has for EDAX's files",
)
_MIDAS = Maker(crystal_x="a*")
_UNKNOWN = Maker(frame_note=_AS_MAP, crystal_x_warning=_AS_A)


def _has(keys: Collection[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, own) for own in keys)


def maker_of(layout: Layout, is_midas: bool) -> Maker:
    """The convention of the table's program, whichever of its columns are in use."""
    keys = {key(name) for name in layout.names}
    if layout.is_oim:
        return _OIM
    if is_midas:
        return _MIDAS
    is_ours = {"seedx", "weight", "phi1deg"} <= keys
    is_dream3d = _has(keys, "(avg)?eulerangles0|avgquats0")
    is_hexrd = "expmapc0" in keys
    if is_ours or is_dream3d or is_hexrd:
        return Maker()
    has_oxfords_angles = _has(keys, "euler3(deg.*|rad.*)?") and not _has(keys, "euler0.*")
    if _has(keys, "xcg|fittedellipse.*") or (has_oxfords_angles and _has(keys, "mad|bands|bc|bs")):
        return _OXFORD
    if keys & {"mineral", "gos", "numpixel"} or {"x1", "x2"} <= keys:
        return _MTEX
    return _PERHAPS_OXFORD if has_oxfords_angles else _UNKNOWN
