"""The grains and the domain that the options give."""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..arguments import as_count
from ..grains.reading import read_file
from ..grains.record import Grains, Periodic, as_axes
from ..grains.regions import cylinder
from ..grains.supplying import Supply
from ..grains.synthetic.generating import turned_at_random
from ..measures.base import Measure
from ..measures.domains import Box


def given_domain(options: Namespace) -> Measure | None:
    """That of --box or --cylinder."""
    if (numbers := options.box) is not None:
        if len(numbers) not in (4, 6):
            raise ValueError("--box takes X0 Y0 X1 Y1, or X0 Y0 Z0 X1 Y1 Z1")
        lower, upper = np.reshape(numbers, (2, -1))
        if not (np.isfinite(numbers).all() and (lower < upper).all()):
            raise ValueError(
                "--box takes the lower corner and then the upper one, both finite, "
                f"but has {lower.tolist()} and {upper.tolist()}"
            )
        return Box(lower, upper, as_axes(options.periodic, len(lower)) or False)
    if (numbers := options.cylinder) is not None:
        if options.periodic:
            raise ValueError("--periodic needs a box, and --cylinder is none")
        shaped = len(numbers) == 3 or (len(numbers) == 5 and numbers[3] < numbers[4])
        if not (shaped and np.isfinite(numbers).all() and numbers[2] > 0):
            raise ValueError(
                "--cylinder takes X Y RADIUS Z0 Z1, or X Y RADIUS in 2D, "
                "with RADIUS above 0 and Z1 above Z0"
            )
        return cylinder(*numbers)
    return None


def supply_of(options: Namespace) -> Supply:
    """What the options add to grains, and say of the axes of their orientations."""
    supply = Supply.of(
        options.unit,
        dict(options.lattice),
        options.side_table,
        options.side_columns,
        options.frame,
        options.crystal_x,
    )
    if getattr(options, "random_orientations", None) is not None:  # the file's are not used
        return supply._replace(frame="map", crystal_x="a")
    return supply._replace(phase_files=options.phase)


def measured(options: Namespace, path: Path, periodic: Periodic) -> Grains:
    """The grains of a file. Their warnings are left for the report."""
    supply = supply_of(options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        grains, axes = read_file(
            path,
            options.columns,
            skip_invalid=options.skip_invalid,
            decimal=options.decimal,
            dataset=options.dataset,
            spacing=options.spacing,
            background=options.background,
            select=dict(options.select) or None,
            as_image=options.as_image,
            periodic=periodic,
        )
    return supply.added_to(grains, axes)


def with_drawn_orientations(grains: Grains, seed: int | None) -> Grains:
    """As --random-orientations asks, if it is given."""
    if seed is None:
        return grains
    return turned_at_random(grains, as_count(seed, "--random-orientations", 0))
