"""The stress suite's problems. Each family draws one from a random generator and its number."""

import functools
import zlib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

import torchlag as tl


class Problem(NamedTuple):
    """One call. If ``before`` is given, the solve of those points is its start."""

    task: str  # "project", "fit" or "transport"
    points: np.ndarray
    volumes: np.ndarray
    measure: tl.Measure
    before: np.ndarray | None = None

    def solve(self, points: Any, start: Any = None, **options: Any) -> Any:
        """The result of the call, on some points."""
        if self.task == "project":
            layer = tl.ConvexOrderProjection(self.measure, self.volumes, **options)
            return layer.solve(points, start=start)
        return getattr(tl, self.task)(points, self.volumes, self.measure, start=start, **options)

    def start(self, **options: Any) -> Any:
        """The earlier solve, if there is one."""
        return None if self.before is None else self.solve(self.before, **options)


def stream(family: str, number: int, seed: int) -> Generator:
    """The random numbers of one problem."""
    return np.random.default_rng([seed, zlib.crc32(family.encode()), number])


class FixedCount:
    """Stands in for a family's generator, to give its problem so many cells.

    Each draw has a stream of its own, so the count changes none of the problem's other choices.
    """

    def __init__(self, random: Generator, cells: int) -> None:
        self.parent, self.cells = random, cells

    def __getattr__(self, name: str) -> Any:
        return getattr(self.parent.spawn(1)[0], name)


def _circle(count: int, radius: Any) -> np.ndarray:
    angles = np.arange(count) * (2 * np.pi / count)
    return (radius * np.array([np.cos(angles), np.sin(angles)])).T


def _squares(density: np.ndarray) -> tl.Mesh:
    """A grid of unit squares with these densities."""
    rows, columns = density.shape
    vertices = np.indices((rows + 1, columns + 1)).reshape(2, -1).T
    first = np.arange(len(vertices)).reshape(rows + 1, -1)[:-1, :-1].reshape(-1, 1, 1)
    halves = first + np.array([[0, 1, columns + 1], [1, columns + 1, columns + 2]])
    return tl.Mesh(vertices, halves.reshape(-1, 3), density.repeat(2))


_DOMAINS: dict[str, Callable[[], Any]] = {
    "square": lambda: tl.Box([0, 0], [1, 1]),
    "30:1 box": lambda: tl.Box([0, 0], [30, 1]),
    "cube": lambda: tl.Box([0, 0, 0], [1, 1, 1]),
    "slab": lambda: tl.Box([0, 0, 0], [10, 10, 1]),
    "L": lambda: tl.Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]),
    "ring": lambda: tl.Polygon(_circle(40, 1.0), [_circle(20, 0.6)]),
    "star": lambda: tl.Polygon(_circle(14, np.tile([1.0, 0.4], 7))),
    "two parts": lambda: _squares(np.array([[1.0, 0, 1]])),
    "four parts": lambda: _squares(np.array([[1.0, 0, 1], [0, 0, 0], [1, 0, 1]])),
}
domain = functools.cache(lambda name: _DOMAINS[name]())


def _count(random: Generator, least: int, most: int) -> int:
    if isinstance(random, FixedCount):
        return random.cells
    return round(least * (most / least) ** random.random())


def _draw(random: Generator, measure: Any, count: int) -> np.ndarray:
    return measure.sample(count, "random", int(random.integers(2**31))).points.numpy()


def _cell_size(measure: tl.Measure, count: int) -> float:
    return float(measure.width) * count ** (-1 / measure.dimension)


def _task(number: int) -> str:
    return ("project", "fit", "transport")[number % 3]


def _awkward(random: Generator, number: int, measure: Any, decades: float = 4) -> Problem:
    """Few points, laid out in one of nine ways, at any scale."""
    count, d = _count(random, 3, 80), measure.dimension
    volumes = (
        np.ones(count),
        random.lognormal(0, 1, count),
        10 ** random.uniform(-decades, 0, count),
    )[random.integers(3) if decades == 4 else 2]
    centre, width = measure.barycentre.numpy(), float(measure.width)
    uniform, normal = _draw(random, measure, count), random.normal(size=(count, d))
    kind, scale = random.integers(9), 10 ** random.uniform(-0.7, 0.7)
    if kind == 0:  # on the boundary of C
        points = tl.transport(uniform, volumes, measure, tol=1e-9).centroids.numpy()
        return Problem(_task(number), points, volumes, measure)
    side = int(np.ceil(count ** (1 / d)))
    grid = (np.indices([side] * d).reshape(d, -1).T[:count] + 0.5) / side - 0.5
    offsets = (
        uniform - centre,
        0.3 * width * normal,
        0.1 * width * random.standard_cauchy((count, d)),
        width * (0.3 * normal[random.integers(3, size=count)] + 0.02 * normal[::-1]),
        width * np.outer(random.random(count) - 0.5, normal[0]),
        0.5 * width * normal / np.linalg.norm(normal, axis=1, keepdims=True),
        grid * measure.bounds.diff(dim=0).numpy(),
        1e3 * width * normal,
    )[kind - 1]
    return Problem(_task(number), centre + scale * offsets, volumes, measure)


def _awkward_in(*names: str, decades: float = 4) -> Callable[[Generator, int], Problem]:
    return lambda random, number: _awkward(random, number, domain(random.choice(names)), decades)


def _grains(
    random: Generator, number: int, measure: Any, seeds: np.ndarray, stretch: Any = 1.0
) -> Problem:
    """The moments of the seeds' Voronoi cells, as a map of some pixels to a grain gives them."""
    pixels = np.concatenate([measure.sample(60 * len(seeds), "grid").points.numpy(), seeds])
    labels = KDTree(seeds / stretch).query(pixels / stretch)[1]
    volumes = np.bincount(labels).astype(float)
    centroids = np.stack([np.bincount(labels, x) for x in pixels.T], 1) / volumes[:, None]
    task = ("project", "fit", "fit", "transport")[number % 4]
    return Problem(task, centroids, volumes, measure)


def _seeds(random: Generator, *names: str) -> tuple[Any, np.ndarray]:
    measure = domain(random.choice(names or ("square", "square", "cube")))
    return measure, _draw(random, measure, _count(random, 15, 600))


def _even(random: Generator, number: int, *names: str) -> Problem:
    return _grains(random, number, *_seeds(random, *names))


def clustered(random: Generator, number: int) -> Problem:
    """Seeds in a few tight clusters."""
    measure, seeds = _seeds(random)
    centres = seeds[random.integers(random.integers(2, 12), size=len(seeds))]
    return _grains(random, number, measure, (centres + random.normal(0, 0.04, seeds.shape)) % 1)


def bimodal(random: Generator, number: int) -> Problem:
    """A few large grains among many small ones, with exact centroids."""
    measure, seeds = _seeds(random)
    volumes = np.where(random.random(len(seeds)) < 0.1, 10 ** random.uniform(1, 3), 1.0)
    centroids = tl.transport(seeds, volumes, measure).centroids.numpy()
    return Problem(_task(number), centroids, volumes, measure)


def columnar(random: Generator, number: int) -> Problem:
    """Grains up to 30 times as long as they are wide, which no Laguerre cells match."""
    measure, seeds = _seeds(random)
    stretch = np.ones(measure.dimension)
    stretch[-1] = 30 ** random.random()
    return _grains(random, number, measure, seeds, stretch)


def graded(random: Generator, number: int) -> Problem:
    """Grains that grow finer towards one side."""
    measure, seeds = _seeds(random)
    return _grains(random, number, measure, seeds * seeds[:, :1] ** random.uniform(0.5, 2))


def noisy(random: Generator, number: int, *names: str) -> Problem:
    """Centroids off by up to 30% of a cell size, and volumes by up to 30%."""
    task, points, volumes, measure, _ = _even(random, number, *names)
    shift = random.uniform(0, 0.3) * _cell_size(measure, len(points))
    errors = random.lognormal(0, random.uniform(0, 0.3), len(points))
    return Problem(task, points + random.normal(0, shift, points.shape), volumes * errors, measure)


def rounded(random: Generator, number: int) -> Problem:
    """Centroids rounded to a grid of up to half a cell size."""
    problem = _even(random, number)
    unit = random.uniform(0.05, 0.5) * _cell_size(problem.measure, len(problem.points))
    return problem._replace(points=unit * np.round(problem.points / unit))


def duplicated(random: Generator, number: int) -> Problem:
    """A fifth of the rows listed twice, exactly or nearly."""
    task, points, volumes, measure, _ = _even(random, number)
    rows = np.r_[: len(points), random.integers(len(points), size=len(points) // 5)]
    jitter = random.choice([0, 1e-9, 1e-5]) * random.normal(size=points[rows].shape)
    return Problem(task, points[rows] + jitter, volumes[rows], measure)


def partial(random: Generator, number: int) -> Problem:
    """A map with a part left out, in the whole domain."""
    task, points, volumes, measure, _ = _even(random, number)
    away = np.linalg.norm(points - random.random(measure.dimension), axis=1)
    kept = away > np.quantile(away, random.uniform(0.1, 0.6))
    return Problem(task, points[kept], volumes[kept], measure)


def contrasts(random: Generator, number: int) -> Problem:
    """A density that jumps by up to four decades from square to square."""
    measure = _squares(10 ** (random.uniform(1, 4) * random.random(random.integers(2, 5, 2))))
    return _awkward(random, number, measure)


def heavy_tails(random: Generator, number: int) -> Problem:
    """Samples of Student's distribution."""
    d, count = random.integers(2, 4), _count(random, 4, 40)
    samples = tl.Samples(random.standard_t(random.uniform(2, 5), (60 * count, d)))
    points = random.normal(0, 10 ** random.uniform(-0.5, 0.7), (count, d))
    return Problem(_task(number), points, random.lognormal(0, 0.5, count), samples)


def _features(random: Generator, number: int, kinds: Collection[str]) -> Problem:
    """Samples as a model or a table has them, and points from well inside C to far outside it."""
    d, count = round(2 * 16 ** random.random()), _count(random, 4, 40)
    shape, matrix, offset = (40 * count, d), np.eye(d), np.zeros(d)
    plain = (random.normal, random.uniform, random.exponential)[random.integers(3)](size=shape)
    if "axes" in kinds:
        matrix *= (1000 ** random.random()) ** random.permutation(np.linspace(-1, 0, d))
    if "flat" in kinds:
        matrix[random.permutation(d)[: random.integers(1, d)]] = 0
    if "correlated" in kinds:
        matrix = matrix @ np.linalg.qr(random.normal(size=(d, d)))[0]
    if "units" in kinds:
        matrix *= 10 ** random.uniform(-9, 9)
    if "offsets" in kinds:
        offset = np.abs(matrix).max() * 10 ** random.uniform(0, 6) * random.normal(size=d)
    samples, task = offset + (plain - plain.mean(0)) @ matrix, _task(number)
    # They are shaped like the samples, or round as a fresh network's are.
    shaping = matrix if random.random() < 0.7 else np.abs(matrix).max() * np.eye(d)
    points = 10 ** random.uniform(-1.5, 0.5) * random.normal(size=(count, d)) @ shaping
    if task == "transport" and "units" in kinds:
        points *= 10 ** random.uniform(-9, 9)
    else:
        points += offset
    if "repeats" in kinds:
        samples = samples[random.integers(len(samples) // 2, size=len(samples))]
        points = points[random.integers(count, size=count)]
    return Problem(task, points, random.lognormal(0, 0.5, count), tl.Samples(samples))


def _features_with(*kinds: str) -> Callable[[Generator, int], Problem]:
    return lambda random, number: _features(random, number, kinds)


def mixed_features(random: Generator, number: int) -> Problem:
    """Any of those faults together."""
    kinds = "axes", "flat", "correlated", "units", "offsets", "repeats"
    return _features(random, number, [kind for kind in kinds if random.random() < 0.6])


def training(random: Generator, number: int) -> Problem:
    """What a network gives the layer: from a fresh one's huddle to a wide cloud."""
    measure, count = domain(("square", "cube")[number % 2]), _count(random, 8, 128)
    points = 0.5 + 10 ** random.uniform(-1.5, 0.7) * (_draw(random, measure, count) - 0.5)
    return Problem("project", points, random.lognormal(0, random.random(), count), measure)


def warm(random: Generator, number: int) -> Problem:
    """A start from before a move of 0.1% to 10% of a cell size."""
    problem = (training, noisy)[number % 2](random, number // 2)
    points = problem.points
    size = 10 ** random.uniform(-3, -1) * _cell_size(problem.measure, len(points))
    return problem._replace(points=points + random.normal(0, size, points.shape), before=points)


def large(random: Generator, number: int) -> Problem:
    """Noisy maps that are large enough for the multigrid."""
    d = 2 + number // 4 % 2
    measure = domain(("square", "cube")[d - 2])
    seeds = _draw(random, measure, _count(random, *((2600, 6000), (600, 2000))[d - 2]))
    problem = _grains(random, number, measure, seeds)
    noise = random.normal(0, 0.05 * _cell_size(measure, len(seeds)), seeds.shape)
    return problem._replace(points=problem.points + noise)


def _torus(random: Generator, thinnest: float) -> tl.Box:
    """A box that is mostly periodic along all its axes, and else along some."""
    d = random.integers(2, 4)
    flags = (random.random(d) < 0.5) | (random.random() < 0.6)
    flags[random.integers(d)] = True
    return tl.Box(np.zeros(d), thinnest ** random.random(d), flags)


def _scattered(random: Generator, problem: Problem) -> Problem:
    """With each row in any image of the box, and a fit in place of a projection."""
    task, points, volumes, box, before = problem
    ways = random.integers(-2, 3, points.shape) * box.upper.numpy() * box.periodic
    return Problem(task.replace("project", "fit"), points + ways, volumes, box, before)


def _awkward_on_torus(thinnest: float) -> Callable[[Generator, int], Problem]:
    return lambda random, number: _scattered(
        random, _awkward(random, number, _torus(random, thinnest))
    )


def _wrapped_grains(random: Generator, number: int, box: tl.Box, count: int) -> Problem:
    """Even, clustered or bimodal cells, with exact or noisy moments, and at times with repeats."""
    seeds, kind, volumes = _draw(random, box, count + 1)[:count], random.integers(3), None
    if kind == 1:
        centres = seeds[random.integers(min(random.integers(2, 12), count), size=count)]
        seeds = (centres + random.normal(0, 0.04, seeds.shape)) % box.upper.numpy()
    if kind == 2:
        volumes = np.where(random.random(count) < 0.1, 10 ** random.uniform(1, 3), 1.0)
    cells = tl.diagram(seeds, None, box) if volumes is None else tl.transport(seeds, volumes, box)
    repeats = count // 5 if random.random() < 0.2 else 0
    rows = np.r_[:count, random.integers(count, size=repeats)]
    noise = random.choice([0, 0.3]) * random.random(2)
    points, volumes = cells.centroids.numpy()[rows], cells.volumes.numpy()[rows]
    points = points + random.normal(0, noise[0] * _cell_size(box, count), points.shape)
    return Problem(_task(number), points, volumes * random.lognormal(0, noise[1], len(rows)), box)


def periodic_grains(random: Generator, number: int) -> Problem:
    """From one grain to some hundreds."""
    box = _torus(random, 0.3)
    return _scattered(random, _wrapped_grains(random, number, box, _count(random, 1, 600)))


def periodic_warm(random: Generator, number: int) -> Problem:
    """A start from before a small move, which takes some rows across a seam."""
    problem = periodic_grains(random, number)
    points = problem.points
    size = 10 ** random.uniform(-3, -1) * _cell_size(problem.measure, len(points))
    moved = problem._replace(points=points + random.normal(0, size, points.shape), before=points)
    return _scattered(random, moved)


def periodic_large(random: Generator, number: int) -> Problem:
    """Enough grains for the multigrid."""
    box = _torus(random, 0.5)
    count = _count(random, *((2600, 6000), (600, 2000))[box.dimension - 2])
    return _scattered(random, _wrapped_grains(random, number, box, count))


# Each family's way to draw a problem, and how many the whole suite draws.
FAMILIES: dict[str, tuple[Callable[[Generator, int], Problem], int]] = {
    **{
        f"awkward, {name}": (_awkward_in(name), 2000)
        for name in ("square", "30:1 box", "cube", "slab", "L")
    },
    **{
        family.__name__: (family, 160)
        for family in (clustered, bimodal, columnar, graded, noisy, rounded, duplicated, partial)
    },
    "six decades": (_awkward_in("square", "cube", decades=6), 900),
    "non-convex": (lambda random, number: noisy(random, number, "L", "ring", "star"), 160),
    "split": (_awkward_in("two parts", "four parts"), 600),
    "contrasts": (contrasts, 600),
    "heavy tails": (heavy_tails, 150),
    "samples, unequal axes": (_features_with("axes"), 60),
    "samples, correlated": (_features_with("axes", "correlated"), 60),
    "samples, raw units": (_features_with("units"), 60),
    "samples, offsets": (_features_with("offsets"), 60),
    "samples, repeated rows": (_features_with("repeats"), 60),
    "samples, flat directions": (_features_with("flat", "correlated"), 60),
    "samples, mixed": (mixed_features, 60),
    "training": (training, 1000),
    "warm": (warm, 400),
    "large": (large, 16),
    "periodic, awkward": (_awkward_on_torus(0.5), 2000),
    "periodic, thin": (_awkward_on_torus(0.01), 1000),
    "periodic, grains": (periodic_grains, 600),
    "periodic, warm": (periodic_warm, 300),
    "periodic, large": (periodic_large, 16),
}
