"""From the numbers in a table's columns of shapes to covariances, checked against the sizes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import name_rows
from ..crystals import from_bunge
from ..labels import Array
from .choice import Choice
from .conventions import ELLIPSE, SENSES, Convention, angle_unit, unit_by_range
from .shapes import INERTIA, NoShapesError, ShapeColumns, pairs

# The usual ellipse over its grain's area. Ragged grains raise it, and halved axes give 1/4 or 4.
_MIN_RATIO, _MAX_RATIO = 0.5, 3.0
_OUTLIER = 100  # times the usual: so large an ellipse is a fault, such as a lost decimal mark
_ROUNDING = 1e-2  # of the largest eigenvalue, by which rounded moments may take the least below 0
BALL = {2: math.pi, 3: 4 / 3 * math.pi}  # its volume, for the radius 1


class Covariances(NamedTuple):
    """Covariances, NaN in the rows that have none, and what to say of them."""

    covariances: Array
    note: str
    warnings: tuple[str, ...] = ()


def _median_ratio(ratios: Array) -> float:
    """The median of shapes' sizes over their grains', among those that are not flat."""
    ratios = ratios[ratios > 0]
    if not len(ratios):
        raise NoShapesError("no row has a shape of positive size")
    return float(np.median(ratios))


def _is_plausible(ratio: float) -> bool:
    return _MIN_RATIO <= ratio < _MAX_RATIO


def _resolve_convention(
    shapes: ShapeColumns,
    stated: Convention,
    ratios: Mapping[str, float],
    angles: Array,
    choice: Choice,
) -> tuple[Convention, str]:
    """What is not stated comes from the program, if the numbers bear it out, or else from them."""
    if program := shapes.program:
        own = program.convention
        axes, unit = stated.axes or own.axes, stated.unit or unit_by_range(angles, own.unit)
        if unit and (axes == own.axes if stated.axes else _is_plausible(ratios[axes])):
            return Convention(axes, unit, stated.sense or own.sense), program.name
        if not shapes.named:
            mismatch = (
                f"its {axes} axes give {ratios[axes]:.3g} times the grains' areas"
                if unit
                else "the range of the angles does not fit"
            )
            advice = choice.advice({role: shapes.places[role] for role in ELLIPSE})
            raise NoShapesError(
                f"the ellipses have the names of {program.name}'s, but {mismatch}. To read them, "
                f"give {advice}, with angle:{own.sense} if they turn as {program.name}'s do"
            )
    axes = stated.axes or min(ratios, key=lambda kind: abs(np.log(ratios[kind])))
    if not (stated.axes or _is_plausible(ratios[axes])):
        raise NoShapesError(
            f"the ellipses have {ratios['semi']:.3g} times the grains' areas if major and minor "
            f"are semi-axes, and {ratios['full']:.3g} times if they are full. Check the columns "
            "and their units, or write major:semi or major:full in columns"
        )
    if not (unit := stated.unit or unit_by_range(angles, "")):
        raise NoShapesError(
            "a few angles are over 2π, so they may be degrees or radians: "
            "write angle:deg or angle:rad in columns"
        )
    return Convention(axes, unit, stated.sense or "x+y"), ""


def _in_chosen_axes(matrices: Array, axes: list[int]) -> Array:
    if max(axes) >= matrices.shape[1] or len(set(axes)) < len(axes):
        raise NoShapesError("the shapes do not lie along the axes that were chosen for x and y")
    return matrices[:, np.array(axes)[:, None], axes]


def from_ellipses(
    shapes: ShapeColumns, values: Array, areas: Array, choice: Choice, angle_name: str
) -> Covariances:
    """An ellipse with the semi-axes a u and b v has the covariance (a² uuᵀ + b² vvᵀ) / 4."""
    major, minor, angles = np.where(values[:, :2].any(1), values.T, np.nan)
    ratio = _median_ratio(each := math.pi * major * minor / areas)
    angles[each > _OUTLIER * ratio] = np.nan
    ratios = {"semi": ratio, "full": ratio / 4}
    stated = choice.stated._replace(unit=choice.stated.unit or angle_unit(angle_name))
    (axes, unit, sense, _), program = _resolve_convention(
        shapes, stated, ratios, angles[np.isfinite(angles)], choice
    )
    angles = np.radians(angles) if unit == "deg" else angles
    along = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.array(SENSES[sense], float)
    scale = 2 if axes == "semi" else 4
    u, v = along * major[:, None] / scale, along[:, ::-1] * [-1, 1] * minor[:, None] / scale
    covariances = u[:, :, None] * u[:, None] + v[:, :, None] * v[:, None]
    note = (
        f"the ellipses are taken to have {'semi-' if axes == 'semi' else 'full '}axes, and angles "
        f"in {'degrees' if unit == 'deg' else 'radians'} from {sense[0]} towards {sense[1:]}"
    )
    if program and not stated.sense:
        covariances = _in_chosen_axes(covariances, shapes.axes[:2])
        note += f", as {program}'s do"
        if shapes.axes[0] == 1:
            note += ", and x and y are swapped"
    elif not stated.sense:
        note += (
            ". If they turn the other way, write angle:x-y in columns, and if they start from y, "
            "as scikit-image's do, angle:y+x"
        )
    mismatch = f"as {axes} axes, major and minor give {ratios[axes]:.3g} times the grains' areas"
    return Covariances(covariances, note, () if _is_plausible(ratios[axes]) else (mismatch,))


def from_ellipsoids(shapes: ShapeColumns, values: Array, volumes: Array, d: int) -> Covariances:
    """DREAM.3D's semi-axes lie along the axes that its Bunge angles give, in radians.

    The ellipsoid has the grain's integral of x xᵀ, but a volume E of its own. So a grain of the
    volume V has the variance (E / V) a² / (d + 2) along the semi-axis a. In 2D the third is 0.
    """
    axes, angles = values[:, :d], values[:, 3:]
    if d == 2 and (values[:, 2] > 0).any():
        raise NoShapesError("the grains are 2D, but their AxisLengths are 3D")
    if not unit_by_range(angles[np.isfinite(angles)], "rad"):
        raise NoShapesError("AxisEulerAngles should be radians, but go beyond a turn: convert them")
    ratios = np.where((axes > 0).all(1), BALL[d] * axes.prod(1) / volumes, np.nan)
    if not _is_plausible(ratio := _median_ratio(ratios)):
        raise NoShapesError(f"as semi-axes, AxisLengths give {ratio:.3g} times the grains' sizes")
    ratios[ratios > _OUTLIER * ratio] = np.nan
    variances, rotations = ratios[:, None] * axes**2 / (d + 2), from_bunge(angles)[:, :d, :d]
    covariances = _in_chosen_axes(rotations * variances[:, None] @ rotations.mT, shapes.axes[:d])
    return Covariances(
        covariances, "the covariances are from DREAM.3D's AxisLengths and AxisEulerAngles"
    )


def from_moments(shapes: ShapeColumns, values: Array, volumes: Array, d: int) -> Covariances:
    """scikit-image's moments are in array order. Its inertia tensor is tr(C) I − C."""
    full = shapes.dimension
    matrices = np.empty((len(values), full, full))
    for column, (i, j) in zip(values.T, pairs(full), strict=False):
        matrices[:, i, j] = matrices[:, j, i] = column
    if shapes.kind == INERTIA:
        traces = matrices.trace(axis1=1, axis2=2)[:, None, None]
        matrices = traces / (full - 1) * np.eye(full) - matrices
    else:
        matrices /= values[:, -1, None, None]
    matrices = _in_chosen_axes(matrices[:, ::-1, ::-1], shapes.axes[:d])
    matrices[~np.isfinite(matrices).all((1, 2))] = 0
    eigenvalues = np.linalg.eigvalsh(matrices)
    least, most = eigenvalues[:, :1, None], eigenvalues[:, -1:, None]
    usable = (most > 0) & (least >= -_ROUNDING * most)
    ratio = _median_ratio(BALL[d] * np.sqrt((d + 2) * eigenvalues).prod(1) / volumes)
    if not _is_plausible(ratio):
        raise NoShapesError(f"{shapes.kind} gives shapes of {ratio:.3g} times the grains' sizes")
    covariances = np.where(usable, matrices - np.minimum(least, 0) * np.eye(d), np.nan)
    return Covariances(covariances, f"the covariances are from scikit-image's {shapes.kind}")


def fill_round(covariances: Array, volumes: Array, lines: Array) -> list[str]:
    """Give each row that has no covariance that of a ball of its volume, and say which."""
    d, lacking = covariances.shape[1], ~np.isfinite(covariances).all((1, 2))
    if not lacking.any():
        return []
    squares = (volumes[lacking] / BALL[d]) ** (2 / d)
    covariances[lacking] = squares[:, None, None] / (d + 2) * np.eye(d)
    rows = name_rows(lines[lacking].tolist(), "line")
    return [f"found no usable shape in {rows}, and took a round one of the grain's size"]
