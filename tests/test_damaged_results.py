"""A result that was changed in place, or a damaged file, is refused by name."""

import functools
from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map

import torchlag as tl

POINTS = torch.from_numpy(np.random.default_rng(0).random((6, 2)))
SQUARE, TORUS = tl.Box([0, 0], [1, 1]), tl.Box([0, 0], [1, 1], periodic=True)
CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1]]


def curved(box):
    flat = tl.diagram(POINTS, None, box)
    return tl.fit_anisotropic(flat.centroids, flat.volumes, flat.covariances, box, samples=900)


RESULTS = {
    "fit": lambda: tl.fit(POINTS, None, SQUARE),
    "periodic": lambda: tl.diagram(POINTS, None, TORUS),
    "samples": lambda: tl.transport(POINTS, None, SQUARE.sample(200)),
    "polygon": lambda: tl.transport(POINTS, None, tl.Polygon(CORNERS)),
    "mesh": lambda: tl.transport(POINTS, None, tl.Mesh(CORNERS, [[0, 1, 2], [0, 2, 3]])),
    "curved": lambda: curved(TORUS),
}


@functools.cache
def sound(kind):
    return RESULTS[kind]()


def spoilt(kind, name, value):
    """A copy with one entry changed, in row 3 if the field has so many."""
    tess = tree_map(torch.clone, sound(kind))
    tensor = torch.atleast_1d(getattr(tess, name))
    tensor[min(3, len(tensor) - 1)] = value
    return tess


def methods(kind, folder):
    found = {
        "labels": lambda tess: tess.labels(POINTS),
        "rasterize": lambda tess: tess.rasterize(16),
        "neighbours": lambda tess: tess.neighbours,
        "plot": lambda tess: tess.plot(),
        "render": lambda tess: tess.render(POINTS, 8, 0.1),
        "pixel_loss": lambda tess: tess.pixel_loss(np.eye(4, dtype=int), 0.1),
        "npz": lambda tess: tess.save(folder / "a.npz"),
        "csv": lambda tess: tess.save(folder / "a.csv"),
    }
    if kind != "curved":
        found["cells"] = lambda tess: tess.cells()
        found["covariances"] = lambda tess: tess.covariances
        found["volume_error"] = lambda tess: tess.volume_error
        found["start"] = lambda tess: tl.diagram(POINTS, None, tess.measure, start=tess)
    if kind in ("fit", "periodic"):
        found["surface_areas"] = lambda tess: tess.surface_areas
    return found


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("kind", ["fit", "periodic", "samples", "curved"])
def test_every_method_names_what_is_not_finite(tmp_path, kind, value):
    values = {own.name: getattr(sound(kind), own.name) for own in fields(sound(kind))}
    names = [n for n, x in values.items() if torch.is_tensor(x) and x.is_floating_point()]
    assert len(names) >= 9
    for name in set(names) - {"gap"}:
        word = "centroids" if name == "_offsets" else name.lstrip("_")
        where = " in row 3" if values[name].shape[:1] == (6,) else ""
        for method in methods(kind, tmp_path).values():
            with pytest.raises(ValueError, match=f"{word} must be finite.*infinity{where}"):
                method(spoilt(kind, name, value))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [-2, 4, 2**40])
def test_every_method_names_groups_that_are_out_of_range(tmp_path, value):
    for method in methods("fit", tmp_path).values():
        with pytest.raises(ValueError, match=r"groups must count from 0.* in rows? 3"):
            method(spoilt("fit", "groups", value))


@pytest.mark.parametrize(
    ("kind", "name"),
    [("fit", "generators"), ("periodic", "generators"), ("curved", "seeds"), ("curved", "weights")],
)
def test_huge_values_reach_no_kernel(tmp_path, kind, name):
    tess = spoilt(kind, name, 1e250)
    for method in methods(kind, tmp_path).values():
        with pytest.raises(ValueError, match=f"{name} is too large for float64 in row 3"):
            method(tess)


def test_a_curved_seed_too_far_to_wrap_is_not_painted():
    tess = replace(sound("curved"), measure=tl.Box([0, 0], [0.7, 0.7], periodic=True))
    with pytest.raises(ValueError, match="too many periods away"):
        replace(tess, seeds=tess.seeds * 1e25).render(POINTS, 8, 0.1)


def test_hints_may_hold_anything():
    start = tree_map(torch.clone, sound("periodic"))
    start._sizes.near[:3], start._sizes.near[3:] = 2**50, -(2**50)
    again = tl.diagram(POINTS, None, TORUS, start=start)
    torch.testing.assert_close(again.volumes, start.volumes)


def test_a_batch_names_its_item_and_vmap_keeps_the_check():
    batch = tl.transport(torch.stack([POINTS, POINTS]), None, SQUARE)
    batch.volumes[1, 2] = np.nan
    assert torch.equal(batch[0].rasterize(8), sound("mesh").rasterize(8))
    for call in (lambda tess: tess.rasterize(8), torch.vmap(lambda tess: tess.covariances)):
        with pytest.raises(ValueError, match=r"volumes must be finite.* row 2 of batch item 1"):
            call(batch)


def test_volumes_that_overflow_float16_are_no_damage():
    tess = tl.diagram(1000 * POINTS, None, tl.Box([0, 0], [1000, 1000]))
    assert tess.to(torch.float16).volumes.isinf().any()
    assert torch.equal(tess.to(torch.float16).rasterize(8), tess.rasterize(8))


DAMAGE = [
    ("fit", "groups", lambda x: -x - 2, "groups must count from 0"),
    ("fit", "groups", lambda x: x + 6, "groups must count from 0"),
    ("fit", "groups", lambda x: 0 * x - 1, "groups leaves no row in use"),
    ("fit", "groups", lambda x: x - 1, "groups is −1 for a cell that has shares in row 0"),
    ("fit", "groups", np.zeros_like, "groups ties cells that have different centroids"),
    ("curved", "measure_upper", lambda x: x * [1e-60, 1], "period that is too small"),
    ("fit", "shares", np.negative, "shares must not be negative"),
    ("fit", "shares", np.zeros_like, "shares must sum to 1"),
    ("fit", "volumes", np.negative, "volumes must not be negative"),
    ("fit", "generators", lambda x: x[:0], "generators has the wrong shape"),
    ("fit", "local_potentials", lambda x: 1e200 * x, "local_potentials is too large"),
    ("fit", "origin", lambda x: 1e30 * x, "origin is too far"),
    ("fit", "measure_upper", np.negative, "measure's fields.*upper must exceed lower"),
    ("fit", "measure_upper", lambda x: x.astype(str), "measure_upper has the wrong"),
    ("fit", "measure_lower", lambda x: x * np.nan, "measure_lower has NaN"),
    ("periodic", "generators", lambda x: 1e20 * x, "a seed or a weight is too large"),
    ("periodic", "measure_periodic", lambda x: x[:1], "measure_periodic must be"),
    ("samples", "eps", np.negative, "eps must not be negative"),
    ("samples", "measure_width", np.zeros_like, "measure_width must lie between"),
    ("samples", "measure_width", np.negative, "measure_width must lie between"),
    ("samples", "measure_width", lambda x: 1e-100 * x, "measure_width is too small"),
    ("samples", "measure_width", lambda x: np.ones(2), "measure_width has the wrong"),
    ("samples", "measure_bounds", lambda x: x[::-1], "measure_bounds must have the lower"),
    ("samples", "measure_bounds", lambda x: x[:1], "measure_bounds must have the shape"),
    ("samples", "measure_bounds", lambda x: x + np.inf, "measure_bounds has NaN or infinity"),
    ("samples", "measure_weights", np.negative, "measure's fields.*weights must not be negative"),
    ("polygon", "measure_ring_ends", lambda x: x + 1, "measure_ring_ends must rise"),
    ("mesh", "measure_density", np.negative, "measure's fields.*density must not be negative"),
    ("mesh", "measure_simplices", lambda x: x + 2, "measure's fields.*simplices must index"),
    ("curved", "matrices", np.negative, "matrices must be positive definite"),
    ("curved", "temperature", np.zeros_like, "temperature must be positive"),
    ("curved", "hard_volumes", np.negative, "hard_volumes must not be negative"),
]


@pytest.mark.parametrize(("kind", "name", "change", "message"), DAMAGE)
def test_load_names_the_damage(tmp_path, kind, name, change, message):
    sound(kind).save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as arrays:
        np.savez(tmp_path / "b.npz", **(dict(arrays) | {name: change(arrays[name])}))
    with pytest.raises(ValueError, match=f"b.npz: .*{message}"):
        tl.load(tmp_path / "b.npz")
