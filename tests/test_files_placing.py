"""An image's spacing, origin, axes and units are used, or the user is told that they were not."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import torchlag as tl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAT = np.kron([[1, 2], [3, 4]], np.ones((2, 3))).astype(np.uint16)  # 6 × 4 pixels
BLOCKS = np.stack([FLAT, FLAT])
CUBE = np.kron([[[1, 2]]], np.ones((4, 4, 2))).astype(np.uint16)


@pytest.fixture
def hdf5(tmp_path):
    def read(content):
        """Arrays by their paths, and attributes by path@name."""
        with h5py.File(tmp_path / "a.h5", "w") as file:
            for key, value in content.items():
                path, _, attribute = key.partition("@")
                (file[path].attrs if attribute else file)[attribute or path] = value
        return tl.read_grains(tmp_path / "a.h5")

    return read


@pytest.fixture
def tiff(tmp_path):
    def read(image, **options):
        tifffile.imwrite(tmp_path / "a.tif", image, **options)
        return tl.read_grains(tmp_path / "a.tif")

    return read


def check(grains, image, lower, upper):
    assert_array_equal(grains.image, image)
    assert_allclose(grains.bounds, [lower, upper])


def said(grains):
    return " ".join(grains.notes)


@pytest.mark.parametrize("image", [BLOCKS, CUBE, FLAT, FLAT[None]])
@pytest.mark.parametrize("transposed", [False, True])
def test_pymicro_is_x_first_unless_it_says_so(hdf5, image, transposed):
    content = {"c/grain_map": image if transposed else image.T, "c@dimension": image.shape[::-1]}
    content |= {"c@origin": [10.0, 20, 30][: image.ndim], "c@spacing": [1, 2, 3][: image.ndim]}
    content |= {"c/grain_map@transpose_indices": [2, 1, 0]} if transposed else {}
    image = image.squeeze()
    lower = np.array([10, 20, 30][: image.ndim])
    check(hdf5(content), image, lower, lower + np.arange(1, image.ndim + 1) * image.shape[::-1])


def test_the_dimension_shows_an_array_that_is_z_first(hdf5):
    check(hdf5({"c/labels": BLOCKS, "c@dimension": [6, 4, 2]}), BLOCKS, [0, 0, 0], [6, 4, 2])


def test_grainmappers_centre_holds_unless_the_array_is_cropped(hdf5):
    content = {"L/Data/GrainId": BLOCKS, "L/Spacing": [0.5] * 3, "L/Center": [10, 20, 30]}
    check(hdf5(content | {"L/Extent": [3, 2, 1]}), BLOCKS, [8.5, 19, 29.5], [11.5, 21, 30.5])
    cropped = hdf5(content | {"L/Extent": [30, 20, 1]})
    check(cropped, BLOCKS, [0, 0, 0], [3, 2, 1])
    assert "Center is not used" in said(cropped)


def test_spacings_that_are_z_first(hdf5):
    grains = hdf5({"label": BLOCKS, "label@element_size_um": [2, 0.25, 0.5]})
    check(grains, BLOCKS, [0, 0, 0], [3, 1, 4])
    assert grains.unit == "µm"
    check(hdf5({"T/maps/labels": FLAT[None], "T/step": [1, 2, 2.5]}), FLAT, [0, 0], [15, 8])


def test_geometry_of_an_unknown_convention_is_named(hdf5, tmp_path):
    grains = hdf5({"labels": BLOCKS, "labels@resolution": [1, 2, 3], "offset": [4, 5, 6]})
    check(grains, BLOCKS, [0, 0, 0], [6, 4, 2])
    assert "not used from the file: resolution, offset" in said(grains)
    np.savez(tmp_path / "a.npz", labels=FLAT, origin=[1, 2], pixel_size=3)
    check(grains := tl.read_grains(tmp_path / "a.npz"), FLAT, [1, 2], [7, 6])
    assert "not used from the file: pixel_size" in said(grains)
    check(tl.read_grains(tmp_path / "a.npz", spacing=3), FLAT, [1, 2], [19, 14])
    np.savez(tmp_path / "a.npz", labels=FLAT, origin="lower")
    assert "not used from the file: origin" in said(tl.read_grains(tmp_path / "a.npz"))
    Image.fromarray(FLAT).save(tmp_path / "a.png", dpi=(300, 300))
    assert "300 dpi is not used" in said(tl.read_grains(tmp_path / "a.png"))


@pytest.mark.parametrize("name", ["axes", "axistags"])
def test_another_order_of_axes_warns(hdf5, name):
    def text(order):
        return order if name == "axes" else json.dumps({"axes": [{"key": a} for a in order]})

    assert hdf5({"labels": BLOCKS, f"labels@{name}": text("zyxc")}).warnings == ()
    with pytest.warns(UserWarning, match=f"{name} is not used"):
        hdf5({"labels": BLOCKS, f"labels@{name}": text("xyz")})


@pytest.mark.parametrize(
    ("fields", "lower", "upper"),
    [
        ({"spacing": 2, "xorigin": -100, "yorigin": -40, "zorigin": 1}, [50, 10, -2], [53, 11, 2]),
        ({"spacing": 500, "zunit": "nm"}, [0, 0, 0], [3, 1, 1]),
        ({"unit": "\\u00B5m", "spacing": 1, "yunit": "mm"}, [0, 0, 0], [3, 1000, 2]),
    ],
)
def test_imagej_origins_and_units(tiff, fields, lower, upper):
    metadata = {"axes": "ZYX", "unit": "micron"} | fields
    check(tiff(BLOCKS, imagej=True, resolution=(2, 4), metadata=metadata), BLOCKS, lower, upper)


def test_a_unit_that_cannot_be_converted_leaves_the_spacing_out(tiff):
    metadata = {"axes": "ZYX", "unit": "um", "zunit": "cuts", "spacing": 3}
    with pytest.warns(UserWarning, match="spacing is not used.*'cuts'"):
        grains = tiff(BLOCKS, imagej=True, resolution=(2, 4), metadata=metadata)
    check(grains, BLOCKS, [0, 0, 0], [6, 4, 2])
    with pytest.warns(UserWarning, match="spacing is not used"):
        grains = tiff(BLOCKS, imagej=True, resolution=(2, 4), metadata=metadata | {"xorigin": -4})
    check(grains, BLOCKS, [4, 0, 0], [10, 4, 2])
    assert grains.notes == ("lengths and the origin are in voxels (see --spacing)",)


def test_ome_spacing(tiff):
    sides = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2000}
    metadata = {"axes": "ZYX", "PhysicalSizeZUnit": "nm"} | sides
    check(tiff(BLOCKS, ome=True, metadata=metadata), BLOCKS, [0, 0, 0], [3, 1, 4])


def test_what_a_tiff_calls_its_layers(tiff):
    stack = np.stack([FLAT] * 5)
    with pytest.warns(UserWarning, match="5 layers frames in time"):
        tiff(stack, imagej=True, metadata={"axes": "TYX"})
    check(grains := tiff(stack, imagej=True), stack, [0, 0, 0], [6, 4, 5])
    assert "5 layers channels" in said(grains)
    check(tiff(stack.T, metadata={"axes": "XYZ"}), stack, [0, 0, 0], [6, 4, 5])
    with pytest.raises(ValueError, match="colour picture"):
        tiff(stack[:3], imagej=True, metadata={"mode": "composite"})
    with pytest.raises(ValueError, match="axes ZCYX"):
        tiff(np.stack([stack, stack]), imagej=True)


def test_a_compressed_tiff_with_a_printers_resolution(tmp_path):
    Image.fromarray(FLAT).save(tmp_path / "a.tif", compression="tiff_lzw", dpi=(72, 72))
    check(grains := tl.read_grains(tmp_path / "a.tif"), FLAT, [0, 0], [6, 4])
    assert "resolution of 72 is not used" in said(grains)


@pytest.mark.parametrize("form", ["ascii", "binary16"])
def test_tesr_format_2_0(tmp_path, form):
    data = " ".join(map(str, BLOCKS.ravel())).encode() if form == "ascii" else BLOCKS.tobytes()
    head = f"***tesr\n **format\n 2.0 {form}\n **general\n 3\n 6 4 2\n .5 .5 .5\n **data\n"
    (tmp_path / "a.tesr").write_bytes(head.encode() + data + b"\n***end\n")
    check(tl.read_grains(tmp_path / "a.tesr"), BLOCKS, [0, 0, 0], [3, 2, 1])


@pytest.mark.parametrize(("axis", "kept"), [(0, [0, 1]), (1, [0, 2]), (2, [1, 2])])
def test_one_layer_along_any_axis_is_2d(tmp_path, axis, kept):
    spacing, origin = np.array([2.0, 3, 5]), np.array([7.0, 11, 13])
    np.savez(tmp_path / "a.npz", labels=np.expand_dims(FLAT, axis), spacing=spacing, origin=origin)
    for given in (None, spacing, spacing[kept]):
        grains = tl.read_grains(tmp_path / "a.npz", spacing=given)
        check(grains, FLAT, origin[kept], origin[kept] + spacing[kept] * [6, 4])


def voronoi(shape, seed, periodic=False):
    random = np.random.default_rng(seed)
    offsets = np.abs(np.indices(shape).T[..., None, :] - random.random((25, len(shape))) * shape)
    offsets = np.minimum(offsets, shape - offsets) if periodic else offsets
    return (offsets**2).sum(-1).argmin(-1).T


@pytest.mark.parametrize("shape", [(40, 50), (16, 18, 20)])
@pytest.mark.parametrize("seed", range(4))
def test_a_grain_with_the_label_0_warns_and_real_background_does_not(tmp_path, shape, seed):
    def read(image, **options):
        np.save(tmp_path / "a.npy", image)
        return tl.read_grains(tmp_path / "a.npy", **options)

    image, places = voronoi(shape, seed), np.indices(shape).T / (np.array(shape) - 1)
    with pytest.warns(UserWarning, match="one more grain.*--background -1"):
        assert len(read(image).ids) == 24
    assert len(read(image, background=-1).ids) == len(read(image, background=0).ids) + 1 == 25
    radii = np.linalg.norm(places[..., -2:] - 0.5, axis=-1).T
    specks = np.random.default_rng(seed).random(shape) < 0.03
    for background in (radii > 0.5, radii > 0.6, specks, image != np.roll(image, 1, -1)):
        assert read(np.where(background, 0, image + 1)).warnings == ()


def test_grains_that_wrap_are_named(tmp_path):
    image = np.kron(np.arange(1, 10).reshape(3, 3), np.ones((4, 4), int))
    image[:4] = np.roll(image[:4], 2, 1)
    image[8:] = 7  # this one spans x, and does not wrap
    np.save(tmp_path / "a.npy", image)
    with pytest.warns(UserWarning, match="periodic along x, with grain 3 wrapping"):
        tl.read_grains(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", 1 + voronoi((16, 18, 20), 0, periodic=True))
    with pytest.warns(UserWarning, match="periodic along x, y, z"):
        tl.read_grains(tmp_path / "a.npy")
