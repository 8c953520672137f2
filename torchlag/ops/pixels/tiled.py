"""Soft images and their cross-entropy on the CPU: lays them out in tiles for ``compiled``."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import Array
from ..softmax.lanes import TILE, aligned
from .compiled import FACTORS, JVP, LOSS, RENDER, VJP, Canvas, render_slabs

_GRAIN = 64  # tiles that make a thread worth waking
_MARGINS = (0.501, 0.501), (1.0, 1.5)  # those of a ``Canvas``, for flat cells and for curved ones


class Grid:
    """Images of a shape [[z,] y,] x, to tiles and back."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, d = shape, len(shape)
        self.whole = (1,) * (3 - d) + shape
        self.sides = (1,) * (3 - d) + (round(TILE ** (1 / d)),) * d
        self.counts = tuple(-(-n // side) for n, side in zip(self.whole, self.sides, strict=True))
        self.tiles = math.prod(self.counts)
        spokes = np.indices(self.sides).reshape(3, -1).T - (np.array(self.sides) - 1) / 2
        z = np.column_stack([np.ones(TILE), spokes[:, ::-1]])
        self.basis = np.stack([z[:, a] * z[:, b] for a, b in FACTORS])

    def tiled(self, images: Array, fill: int) -> Array:
        """From (B, C, *shape) to (B, tiles, C, TILE)."""
        lead, cut = images.shape[:2], np.column_stack([self.counts, self.sides])
        more = [(0, 0), (0, 0), *((0, n) for n in cut.prod(1) - self.whole)]
        filled = np.pad(images.reshape(*lead, *self.whole), more, constant_values=fill)
        tiles = filled.reshape(*lead, *cut.ravel()).transpose(0, 2, 4, 6, 1, 3, 5, 7)
        return np.ascontiguousarray(tiles).reshape(lead[0], self.tiles, lead[1], TILE)

    def untiled(self, tiles: Array) -> Array:
        """The reverse."""
        (items, _, channels, _), (nz, ny, nx) = tiles.shape, self.whole
        images = tiles.reshape(items, *self.counts, channels, *self.sides)
        images = images.transpose(0, 4, 1, 5, 2, 6, 3, 7)
        images = images.reshape(items, channels, *np.multiply(self.counts, self.sides))
        return np.ascontiguousarray(images[..., :nz, :ny, :nx]).reshape(
            items, channels, *self.shape
        )


class TiledRenderer(NamedTuple):
    """The softmax of forms (B, N, terms), with the methods of ``DenseRenderer``."""

    grid: Grid
    forms: Array
    used: Array
    reach: float
    periodic: tuple[bool, ...] = ()  # along x, y, …, if at all
    seeds: Array | None = None
    is_curved: bool = False

    def _images(self) -> dict[str, Any]:
        """What a ``Canvas`` needs to list the images of periodic cells."""
        (items, rows, _), d = self.forms.shape, len(self.periodic)
        margins, seeds = np.zeros((2, 3)), np.zeros((0, rows, 3))
        room = rows  # for all the images that a list can have
        if self.seeds is not None:
            margins[:, :d] = np.outer(_MARGINS[self.is_curved], self.periodic)
            seeds = np.zeros((items, rows, 3))
            seeds[..., :d] = self.seeds
            most = np.where(margins > 0, np.floor(2 * margins + 2), 1).prod(1)  # images of a row
            room = int(rows * most[0] + min(rows, TILE) * most[1])
        periods = np.array(self.grid.whole[::-1], float)
        return {"seeds": seeds, "margins": margins, "periods": periods, "room": room}

    def _run(self, mode: int, sums: dict[str, Array], **arrays: Array) -> list[Array]:
        """Each thread adds to its own zeros in the shapes of ``sums``. Returns their totals."""
        grid, (items, rows, terms) = self.grid, self.forms.shape
        counts, sides = np.array(grid.counts[::-1]), np.array(grid.sides[::-1])
        axis, basis = int(counts.argmax()), aligned(terms, TILE)
        basis[:] = grid.basis[:terms]
        given = {"forms": self.forms, "used": self.used.astype(np.int64), "basis": basis} | arrays
        images = self._images()

        def work(first: int, last: int) -> list[Array]:
            own = {name: np.zeros_like(like) for name, like in sums.items()}
            canvas = Canvas(
                mode=mode,
                reach=self.reach,
                counts=counts,
                sides=sides,
                depth=grid.tiles.bit_length() + 5,
                shares=aligned(rows, TILE),
                spare=aligned(rows, TILE),
                marks=np.zeros(rows, np.int64),
                **given | images | own,
            )
            render_slabs(canvas, axis, first, last)
            return list(own.values())

        layers = int(counts[axis])
        parts = threads.over_ranges(work, items * layers, -(-_GRAIN * layers // grid.tiles))
        return [np.sum(same, 0) for same in zip(*parts, strict=True)]

    def _blank(self, values: Array) -> Array:
        return np.zeros((len(values), self.grid.tiles, values.shape[2], TILE))

    def loss(self, labels: Array) -> list[Array]:
        """The summed cross-entropy (B,) with labels (B, *shape), and its gradient in the forms."""
        sums = {"losses": np.empty(len(labels)), "d_forms": self.forms}
        return self._run(LOSS, sums, labels=self.grid.tiled(labels[:, None], -1)[:, :, 0])

    def render(self, values: Array) -> Array:
        """The images (B, C, *shape) of the cells' values (B, N, C)."""
        self._run(RENDER, {}, values=values, images=(images := self._blank(values)))
        return self.grid.untiled(images)

    def jvp(self, values: Array, d_forms: Array, d_values: Array) -> Array:
        """Their tangent, for one of the forms and one of the values."""
        images = self._blank(values)
        self._run(JVP, {}, values=values, images=images, d_forms=d_forms, d_values=d_values)
        return self.grid.untiled(images)

    def vjp(self, values: Array, cotangent: Array) -> list[Array]:
        """The gradients in the forms and the values, from one in the images."""
        sums = {"d_forms": self.forms, "d_values": values}
        return self._run(VJP, sums, values=values, images=self.grid.tiled(cotangent, 0))
