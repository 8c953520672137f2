"""Label images, written by each format's own library and read here."""

import sys
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import torchlag as tl
from torchlag.grains import regions
from torchlag.io import labels as label_module

SOLID = np.random.default_rng(0).choice([2, 5, 300], (5, 6, 7)).astype(np.uint16)


def check(grains, image, spacing=1.0, origin=0.0):
    assert_array_equal(grains.image, image)
    assert grains.ids == ("2", "5", "300")
    places = [np.argwhere(image == label)[:, ::-1] + 0.5 for label in (2, 5, 300)]
    assert_allclose(grains.centroids, [origin + p.mean(0) * spacing for p in places])
    assert_allclose(grains.volumes, [len(p) * np.prod(spacing) for p in places])


@pytest.mark.parametrize("image", [SOLID, SOLID[0], SOLID.astype(">f4"), np.asfortranarray(SOLID)])
def test_npy_and_axis_order(tmp_path, image, monkeypatch):
    monkeypatch.setattr(label_module, "_SLAB", 20)
    np.save(tmp_path / "a.npy", image)
    spacing = [2.0, 3.0, 5.0][: image.ndim]
    check(tl.read_grains(tmp_path / "a.npy", spacing=spacing), image, spacing)


def test_npz_needs_a_dataset_only_if_it_has_several(tmp_path):
    np.savez(tmp_path / "a.npz", a=SOLID, quality=SOLID / 7, spacing=[1, 2, 3])
    check(tl.read_grains(tmp_path / "a.npz"), SOLID, [1, 2, 3])
    np.savez(tmp_path / "a.npz", a=SOLID + 1, b=SOLID)
    with pytest.raises(ValueError, match="--dataset, out of: a, b"):
        tl.read_grains(tmp_path / "a.npz")
    check(tl.read_grains(tmp_path / "a.npz", dataset="b"), SOLID)


def test_png_and_tiff(tmp_path):
    Image.fromarray(SOLID[0]).save(tmp_path / "a.png")
    check(tl.read_grains(tmp_path / "a.png"), SOLID[0])
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite(tmp_path / "a.tif", SOLID, imagej=True, resolution=(2, 4), metadata=metadata)
    check(tl.read_grains(tmp_path / "a.tif"), SOLID, [0.5, 0.25, 3])
    for layer in SOLID:
        tifffile.imwrite(tmp_path / "pages.tif", layer, append=True)
    check(tl.read_grains(tmp_path / "pages.tif"), SOLID)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_colour_pictures_are_refused(tmp_path, name):
    Image.fromarray(SOLID[..., :3].astype(np.uint8)).save(tmp_path / name)
    with pytest.raises(ValueError, match="colour picture"):
        tl.read_grains(tmp_path / name)


def test_hdf5_as_dream3d_lays_it_out(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        file["Image/CellData/FeatureIds"] = SOLID[..., None]
        file["Image/CellData/Phases"] = SOLID[..., None] * 0
        file["Image/_SIMPL_GEOMETRY/SPACING"] = [1, 2, 3]
        file["Image/_SIMPL_GEOMETRY/ORIGIN"] = [-4, 0, 9]
    check(tl.read_grains(tmp_path / "a.dream3d"), SOLID, [1, 2, 3], np.array([-4, 0, 9]))
    with pytest.raises(ValueError, match=r"no dataset 'Ids'.*FeatureIds"):
        tl.read_grains(tmp_path / "a.dream3d", dataset="Ids")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        tl.read_grains(tmp_path / "a.dream3d")


@pytest.mark.parametrize("form", ["ascii", "binary8", "binary16_big", "binary32", "file"])
def test_tesr(tmp_path, form):
    cells = np.searchsorted([2, 5, 300], SOLID).ravel() + 1
    (tmp_path / "a.raw").write_bytes(cells.astype("<u2").tobytes())
    data = {
        "ascii": b"ascii\n" + " ".join(map(str, cells)).encode(),
        "binary8": b"binary8\n" + cells.astype("u1").tobytes(),
        "binary16_big": b"binary16_big\n" + cells.astype(">u2").tobytes(),
        "binary32": b"binary32\n" + cells.astype("<i4").tobytes(),
        "file": b"binary16\n *file a.raw",
    }[form]
    head = b"***tesr\n **format\n 2.1\n **general\n 3\n 7 6 5\n 1 2 3\n *origin\n 1 0 0\n"
    head += b" **cell\n 3\n *id\n 2 5 300\n **data\n "
    (tmp_path / "a.tesr").write_bytes(head + data + b"\n***end\n")
    grains = tl.read_grains(tmp_path / "a.tesr")
    assert_array_equal(np.array(grains.ids, int)[grains.image - 1], SOLID)
    assert grains.bounds.tolist() == [[1, 0, 0], [8, 12, 15]]
    (tmp_path / "a.tesr").write_bytes(head.replace(b"7 6 5", b"7 6 4") + data + b"\n***end\n")
    with pytest.raises(ValueError, match="168"):
        tl.read_grains(tmp_path / "a.tesr")


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
def test_vti_in_each_of_vtks_encodings(tmp_path, mode, compressor):
    grid, array = vtkImageData(), numpy_to_vtk(SOLID.ravel())
    grid.SetExtent(1, 8, 0, 6, 0, 5)
    grid.SetSpacing(1, 2, 3)
    array.SetName("material")
    grid.GetCellData().AddArray(numpy_to_vtk(SOLID.ravel() / 7))
    grid.GetCellData().AddArray(array)
    writer = vtkXMLImageDataWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.vti"))
    writer.SetBlockSize(128)
    writer.SetEncodeAppendedData(mode != "Raw")
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.Write()
    check(tl.read_grains(tmp_path / "a.vti"), SOLID, [1, 2, 3], np.array([1, 0, 0]))


def test_background_is_covered_if_stray_and_left_out_if_not(tmp_path, monkeypatch):
    def domain(image, **options):
        np.save(tmp_path / "a.npy", image)
        return tl.read_grains(tmp_path / "a.npy", **options).domain()

    z, y, x = np.indices((4, 30, 40))
    image = 1 + (x > 20)
    assert isinstance(domain(np.where(x == 20, 0, image)), tl.Box)
    inside = np.hypot(x - 17, y - 14) < 11 + z
    assert isinstance(domain(image * inside, background=-1), tl.Box)
    exact = domain(image * inside)
    monkeypatch.setattr(regions, "_MOST_SIMPLICES", 6)
    monkeypatch.setattr(regions, "_SAMPLES", 100)
    coarse = domain(image * inside)
    assert (type(exact), type(coarse)) == (tl.Mesh, tl.Samples)
    assert len(coarse.points) < inside.sum() / 4
    for measure, error in ((exact, 1e-9), (coarse, 0.1)):
        assert_allclose(float(measure.total), inside.sum())
        assert_allclose(measure.barycentre, np.argwhere(inside).mean(0)[::-1] + 0.5, atol=error)


def test_images_past_the_limits_are_refused_by_their_headers(tmp_path):
    header = {"descr": "u1", "fortran_order": False, "shape": (4096,) * 3}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("labels", (2048,) * 3, "u1", chunks=True)
    (tmp_path / "a.tesr").write_text("***tesr **general 3 4096 4096 4096 1 1 1 **data ascii\n1")
    (tmp_path / "a.vti").write_text('<VTKFile><ImageData WholeExtent="0 4096 0 4096 0 4096">')
    for suffix in ("npz", "h5", "tesr", "vti"):
        with pytest.raises(ValueError, match=r"more than the .* allowed"):
            tl.read_grains(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize("suffix", ["npy", "npz", "png", "tif", "h5", "tesr", "vti"])
def test_a_damaged_file_is_a_value_error_with_its_name(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"something else entirely")
    with pytest.raises(ValueError, match=f"a.{suffix}: "):
        tl.read_grains(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (SOLID / 7, {}, "whole numbers"),
        (SOLID * 0, {}, "only background"),
        (SOLID.astype(object), {}, "object"),
        (SOLID, {"spacing": [1, 2]}, "spacing must"),
        (SOLID, {"columns": "x,y,area"}, "columns does not apply"),
    ],
)
def test_bad_images_and_options(tmp_path, image, options, message):
    np.save(tmp_path / "a.npy", image)
    with pytest.raises(ValueError, match=message):
        tl.read_grains(tmp_path / "a.npy", **options)
