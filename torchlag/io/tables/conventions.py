"""The ways in which tables give ellipses and angles: as users state them, and as programs do."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..labels import Array
from ..units import fold

ELLIPSE = ("major", "minor", "angle")
EULER, QUATERNION, RODRIGUES = ("phi1", "phi", "phi2"), ("qw", "qx", "qy", "qz"), ("rx", "ry", "rz")
SCIKIT_IMAGE = "scikit-image"
# The axis from which an angle starts, and the way in which it turns.
SENSES = {
    "x+y": ((1, 0), (0, 1)),
    "x-y": ((1, 0), (0, -1)),
    "y+x": ((0, 1), (1, 0)),
    "y-x": ((0, 1), (-1, 0)),
}
_WORDS = {"semi": "axes", "full": "axes", "deg": "unit", "rad": "unit"}
_WORDS |= dict.fromkeys(SENSES, "sense")
ANGLE_UNIT = r"(deg(?:rees?)?|rad(?:ians?)?|°)"
_TURN = 6.3  # 2π, however it was rounded
_ENOUGH = 10  # angles in degrees, for one of them to be over 2π
_STRAY = 0.1  # the share of angles over 2π that may be faults among radians


class Convention(NamedTuple):
    """What the numbers of an ellipse and Euler angles mean. Whatever is left open is empty."""

    axes: str = ""  # semi or full
    unit: str = ""  # deg or rad
    sense: str = ""  # one of SENSES
    euler: str = ""  # deg or rad


class Program(NamedTuple):
    """The names that a program gives its ellipses, as patterns for keys, and their convention."""

    name: str
    major: str
    minor: str
    angle: str
    convention: Convention
    beside: str = ""  # another column that its tables have

    def calls(self, role: str, key: str) -> bool:
        """Whether this is the program's name for a role, perhaps with an angle's unit."""
        return re.fullmatch(rf"(?:{getattr(self, role)})(?:(?:in)?{ANGLE_UNIT})?", key) is not None


# Where two fit a table, the earlier wins. MTEX has radians, which scripts often turn to degrees.
PROGRAMS = (
    Program(
        "OIM",
        "lengthofmajoraxisofellipse.*",
        "lengthofminoraxisofellipse.*",
        "orientation.*ofmajoraxisofellipse.*",
        Convention("semi", "deg", "x+y"),
    ),
    Program(
        "CellProfiler",
        "areashapemajoraxislength",
        "areashapeminoraxislength",
        "areashapeorientation",
        Convention("full", "deg", "y+x"),
    ),
    Program("ImageJ", "major", "minor", "angle", Convention("full", "deg", "x-y")),
    Program("MTEX", "a", "b", "theta|omega|angle", Convention("semi", "", "x+y")),
    Program(
        SCIKIT_IMAGE,
        "axismajorlength|majoraxislength",
        "axisminorlength|minoraxislength",
        "orientation",
        Convention("full", "rad", "y+x"),
        beside="centroid0",
    ),
    Program(
        "MATLAB",
        "majoraxislength",
        "minoraxislength",
        "orientation",
        Convention("full", "deg", "x-y"),
        beside="centroid2",
    ),
    Program(
        SCIKIT_IMAGE,
        "axismajorlength",
        "axisminorlength",
        "orientation",
        Convention("full", "rad", "y+x"),
    ),
)


def parse_convention(words: Mapping[str, Sequence[str]]) -> Convention:
    """The convention in the words that follow each role, as in ``major:semi``."""
    stated: dict[str, str] = {}
    for role, own in words.items():
        parts = {"major": ["axes"], "minor": ["axes"], "angle": ["unit", "sense"]}.get(role, [])
        parts = ["unit"] if role in EULER else parts
        allowed = [word for word, part in _WORDS.items() if part in parts]
        for word in own:
            if word not in allowed:
                raise ValueError(
                    f"columns has {role}:{word}, but {role} takes "
                    + (f"only {', '.join(allowed)}" if allowed else "nothing")
                    + " after a colon"
                )
            if (
                other := stated.setdefault("euler" if role in EULER else _WORDS[word], word)
            ) != word:
                raise ValueError(f"columns has both :{other} and :{word}: give one of them")
    return Convention(**stated)


def angle_unit(name: str) -> str:
    """The deg or rad that a column's name ends in, or nothing."""
    found = re.search(rf"(?<![gm]){ANGLE_UNIT}\W*$", fold(name))  # but not Grad or mrad
    return "" if found is None else "rad" if found[1].startswith("rad") else "deg"


def unit_by_range(angles: Array, expected: str) -> str:
    """The unit that the angles' range shows, or nothing if it belies the expected one."""
    share = np.mean(abs(angles) > _TURN)
    if expected == "deg":
        return "deg" if share > 0 or np.count_nonzero(angles) < _ENOUGH else ""
    if expected == "rad":
        return "rad" if share <= _STRAY else ""
    return "rad" if share == 0 else "deg" if share > _STRAY else ""
