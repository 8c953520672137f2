"""The grains' covariances, from label images and from the ellipses in tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import torchlag as tl
from torchlag.io import labels


def voxel_covariances(image, spacing=1):
    """The plain, slow way, for each label from 1."""
    own = (np.argwhere(image == label)[:, ::-1] * spacing for label in np.unique(image[image > 0]))
    return np.array([np.cov(centres.T, bias=True) for centres in own])


def read_image(folder, image, **arrays):
    np.savez(folder / "grains.npz", labels=image, **arrays)
    return tl.read_grains(folder / "grains.npz", background=0)


@pytest.mark.filterwarnings("ignore:.*periodic")
@pytest.mark.parametrize("slab", [50, 2**22])
@pytest.mark.parametrize("shape", [(17, 9), (7, 6, 5)])
def test_an_image_gives_the_covariance_of_its_voxels(tmp_path, rng, monkeypatch, shape, slab):
    monkeypatch.setattr(labels, "_SLAB", slab)
    image, d = rng.integers(1, 6, shape).repeat(3, -1), len(shape)
    spacing = np.array([0.3, 1.7, 2.9][:d])
    found = read_image(tmp_path, image, spacing=spacing, origin=np.full(d, 1e9)).covariances
    assert_allclose(found, voxel_covariances(image, spacing), atol=1e-11)
    assert_array_equal(found, found.swapaxes(1, 2))


def test_an_image_of_one_layer_has_the_covariances_of_its_other_axes(tmp_path):
    image = np.tri(6, 9, dtype=int) + 1
    found = read_image(tmp_path, image[:, None], spacing=[2, 7, 3]).covariances
    assert_allclose(found, voxel_covariances(image, [2, 3]))


def test_thin_grains_keep_their_digits_at_the_far_end_of_an_image(tmp_path):
    image = np.ones((3, 2_000_000), np.uint8)
    image[0, -1], image[2, -4:-1] = 2, 3
    image[[0, 1, 1], [-9, -8, -9]] = 4
    image[[0, 1, 2], [-20, -21, -22]] = 5
    found = read_image(tmp_path, image).covariances[1:]
    assert not found[0].any()
    wanted = np.array([[[6, 0], [0, 0]], [[2, 1], [1, 2]], [[6, -6], [-6, 6]]]) / 9
    assert_allclose(found[1:], wanted, rtol=1e-14)


# What ImageJ 1.53 and scikit-image 0.26 measure in these two images.
Y, X = np.indices((24, 32))
FLAT = np.where(Y + 2 * X > 55, 3, 1 + (2 * Y > X + 5))
SOLID = np.fromfunction(lambda z, y, x: 1 + (3 * z + 2 * y > x + 7), (5, 7, 9))
IMAGEJ = """ ,Area,X,Y,Major,Minor,Angle
1,229,15.360,4.758,25.410,11.475,170.907
2,311,8.683,15.494,22.460,17.631,148.177
3,228,26.623,14.509,24.987,11.618,72.071
"""
REGIONPROPS = """centroid-0,centroid-1,area,axis_major_length,axis_minor_length,orientation
4.25764,14.8603,229,27.4212,12.3401,1.4121
14.9936,8.18328,311,23.3801,18.3394,1.01538
14.0088,26.1228,228,26.8237,12.4295,-0.312928
"""
INERTIA = """centroid-0,centroid-1,area,inertia_tensor-0-0,inertia_tensor-0-1,inertia_tensor-1-1
4.25764,14.8603,229,46.0591,-5.84823,10.4533
14.9936,8.18328,311,30.5098,-5.88864,24.6752
14.0088,26.1228,228,13.0025,10.3432,41.6227
"""
INERTIA_3D = """centroid-0,centroid-1,centroid-2,area,@0-0,@0-1,@0-2,@1-1,@1-2,@2-2
1.16892,1.92568,4.87838,148,8.79725,0.771229,-0.648923,7.24722,-0.862582,4.20919
2.73653,3.9521,3.22156,167,9.10431,0.809029,-0.645201,7.4803,-0.813009,4.50314
""".replace("@", "inertia_tensor-")
MOMENTS_3D = """\
centroid-0,centroid-1,centroid-2,area,@0-0-0,@0-0-2,@0-1-1,@0-2-0,@1-0-1,@1-1-0,@2-0-0
1.16892,1.92568,4.87838,148,148,875.811,127.662,426.182,96.0405,-114.142,196.777
2.73653,3.9521,3.22156,167,167,1008.8,135.772,511.617,107.749,-135.108,240.407
""".replace("@", "moments_central-")


@pytest.mark.parametrize(
    ("text", "image"),
    [
        (REGIONPROPS, FLAT),
        (REGIONPROPS.replace("axis_major", "major_axis").replace("axis_minor", "minor_axis"), FLAT),
        (INERTIA, FLAT),
        (INERTIA_3D, SOLID),
        (MOMENTS_3D, SOLID),
    ],
)
def test_scikit_images_tables_match_their_image_whichever_axis_is_x(read, text, image):
    wanted = voxel_covariances(image)
    assert_allclose(read(text).covariances, wanted, atol=1e-3)
    in_array_order = {axis: f"centroid-{k}" for k, axis in enumerate("xyz"[: image.ndim])}
    assert_allclose(read(text, in_array_order).covariances, wanted[:, ::-1, ::-1], atol=1e-3)


def test_imagejs_ellipses_have_the_images_shapes_and_the_grains_areas(read):
    grains, wanted = read(IMAGEJ), voxel_covariances(FLAT) + np.eye(2) / 12
    wanted *= (grains.volumes / (4 * np.pi * np.sqrt(np.linalg.det(wanted))))[:, None, None]
    assert_allclose(grains.covariances, wanted, atol=5e-3)
    assert "full axes, and angles in degrees from x towards -y, as ImageJ's" in grains.notes[0]
    assert_array_equal(read(IMAGEJ, grains.columns | {"id": "1"}).covariances, grains.covariances)
    assert_array_equal(read(IMAGEJ, "x=Y,y=X").covariances, grains.covariances[:, ::-1, ::-1])


# Semi-axes 10 and 5, with the major one along (4, 3), in a grain of the ellipse's area.
TILTED, ROUND = [[18.25, 9], [9, 13]], 12.5 * np.eye(2)
OIM = """# Column 1-2: Average Position (x, y) in microns
# Column 3: Area of grain in square microns
# Column 4: Length of major axis of ellipse fit to grain in microns
# Column 5: Length of minor axis of ellipse fit to grain in microns
# Column 6: Orientation (relative to the horizontal) of major axis of ellipse fit to grain in degrees"""  # noqa: E501
MTEX, GOOD = "x,y,area,a,b,theta", "10,5,0.643501"


def table(header, *ellipses):
    return header + "".join(f"\n{k},{k % 2},157.0796,{own}" for k, own in enumerate(ellipses))


@pytest.mark.parametrize(
    ("header", "ellipse", "columns"),
    [
        (OIM, "10,5,36.8699", None),
        ("X_1,X_2,areas,a,b,theta", GOOD, None),
        ("x,y,area,a,b,omega", "10,5,216.8699", None),
        ("centroid_0,centroid_1,area,a,b,theta", GOOD, "x=centroid_0,y=centroid_1"),
        ("X,Y,Area,Major,Minor,Angle (rad)", "20,10,-0.643501", None),
        (
            "Centroid_1,Centroid_2,Area,MajorAxisLength,MinorAxisLength,Orientation",
            "20,10,-36.8699",
            None,
        ),
        ("x (um),y (um),area (um2),a (mm),b (nm),theta_deg", "0.01,5000,36.8699", None),
        ("", "10,5,36.8699", "x,y,area,major,minor,angle"),
        ("", "20,10,0.643501", "x,y,area,major,minor,angle"),
        ("", "5,10,-36.8699", "x,y,area,minor,major:semi,angle:deg:x-y"),
        ("", "20,10,-53.1301", "x,y,area,major:full,minor:full,angle:y-x"),
        ("x,y,area,p,q,r", "10,5,0.927295", "major=p,minor=5,angle:rad:y+x=r"),
        ("x,y,area,p,q,r (Grad)", "10,5,36.8699", "major=p,minor=q,angle=r"),
        ("X,Y,Area,Major,Minor,Angle", "20,10,36.8699", {"angle:x+y": "Angle"}),
        ("x,y,area,major,minor,angle", "10,5,36.8699", "major=major"),
    ],
)
def test_every_convention_gives_the_same_ellipse(read, header, ellipse, columns):
    found = read(table(header, ellipse, ellipse), columns).covariances
    assert_allclose(found, [TILTED] * 2, rtol=1e-5)
    assert_array_equal(found, found.swapaxes(1, 2))


def test_a_stated_unit_overrules_the_range_of_the_angles(read):
    found = read(table(MTEX, "10,5,3", "10,5,3"), "angle:deg=theta").covariances
    assert_allclose(found[:, 0, 1], 75 / 8 * np.sin(np.radians(6)))


@pytest.mark.parametrize(
    "odd", ["", ",,", "10,5,NaN", "10,-5,1", "inf,5,1", "n/a,5,1", '"1,5",1,1']
)
def test_an_odd_ellipse_is_round_unless_its_columns_were_named(read, odd):
    text = table(MTEX, GOOD, odd, GOOD)
    grains = read(text)
    assert_allclose(grains.covariances, [TILTED, ROUND, TILTED], rtol=1e-5)
    assert "line 3," in grains.notes[-1]
    with pytest.raises(ValueError, match="line 3 has"):
        read(text, "major=a,minor=b,angle=theta")


def test_a_point_or_a_wild_ellipse_is_round_and_a_line_is_flat(read):
    found = read(table(MTEX, GOOD, GOOD, "0,0,0", "10,5000,0", "10,0,0"), "major=a").covariances
    assert_allclose(found, [TILTED, TILTED, ROUND, ROUND, [[25, 0], [0, 0]]], rtol=1e-5)


def test_moments_are_mended_only_within_rounding(read):
    grains = read(INERTIA + "1,1,3,0.667,0.667,0.666\n2,2,157.0796,1,5,1\n")
    assert_allclose(np.linalg.eigvalsh(grains.covariances[3]), [0, 4 / 3], rtol=1e-3, atol=1e-15)
    assert_allclose(grains.covariances[4], ROUND, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("x,y,area,Major,Minor", "20,10", "20,10"), "no angle"),
        (table("x,y,area,major,minor,angle", "10,5,30", "10,5,40"), "0.25 times"),
        (table("x,y,area,major,minor,angle", *["20,10,1.5"] * 10), "range of the angles"),
        (REGIONPROPS.replace("1.4121", "80.9"), "range of the angles"),
        (table(MTEX, *[GOOD] * 20, "10,5,999"), "range of the angles"),
        (table(MTEX, "0,0,0", ",,"), "no row has a shape"),
        (table(MTEX + ",a", GOOD + ",1", GOOD + ",1"), "could each be major"),
        (table("x (um),y (um),area,a (px),b (px),theta", GOOD, GOOD), "unit 'px'"),
        (table("x,y,volume,z,a,b,theta", f"1,{GOOD}", f"2,{GOOD}"), "are 3D"),
        (INERTIA.replace(",229,", ",2.29,").replace(",311,", ",3.11,"), "times the grains' sizes"),
    ],
)
def test_shapes_that_cannot_be_used_only_give_a_note(read, text, cause):
    grains = read(text)
    assert grains.covariances is None
    assert cause in grains.notes[-1]
    assert len(grains.ids) == len(text.splitlines()) - 1
    assert "major" not in grains.columns


def test_without_shapes_there_are_no_covariances_and_no_note(read):
    for grains in (read(table("x,y,area,a,b,c", GOOD)), read(table(MTEX, GOOD), "x,y,area")):
        assert (grains.covariances, grains.notes) == (None, ())


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("x,y,area,major,minor", "needs angle too"),
        ("x,y,area,major:half,minor,angle", "major:half.*only semi, full"),
        ("x:deg,y,area", "x takes nothing"),
        ("x,y,area,major:semi,minor:full,angle", "both :semi and :full"),
        ("x,y,area,major,angle,minor", "0.129 times.*major:semi"),
        ("x,y,area,major,minor,_,angle", "column 7"),
    ],
)
def test_named_ellipses_are_refused_with_the_cause(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read(table("", GOOD, GOOD), columns)


def test_stated_axes_that_belie_the_areas_are_used_with_a_warning(read):
    with pytest.warns(UserWarning, match="0.25 times"):
        grains = read(table("", GOOD, GOOD), "x,y,area,major:full,minor,angle")
    assert_allclose(grains.covariances[0] * 4, TILTED, rtol=1e-5)


def test_covariances_follow_the_rows_that_are_kept(read, rng):
    major = rng.uniform(5, 9, 9000)
    rows = [f"{k},{k},1,{2 * np.pi * a},{a},2,0,{k % 2}" for k, a in enumerate(major)]
    rows[11], rows[8501] = "11,,1,1,1,1,0,1", "8501,1,1,157.0796,,,,1"
    text = "\n".join(["id,x,y,area,a,b,theta,phase", *rows])
    grains = read(text, skip_invalid=True, select="phase=1")
    major[8501] = 50**0.5
    assert_allclose(grains.covariances[:, 0, 0], major[np.array(grains.ids, int)] ** 2 / 4, 1e-6)
    assert grains.skipped == (13,)
    assert "line 8503," in grains.notes[-1]
    assert read(text, "major=a", skip_invalid=True, select="phase=1").skipped == (13, 8503)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("steel243/EBSD_data.txt", "id,x,y,area,major,minor,angle"),
        ("steel4587/sample_lc_steel_grain_file_final.txt", None),
    ],
)
def test_measured_ellipses_tile_their_map_better_than_their_mirror_images(
    shared, rng, name, columns
):
    grains = tl.read_grains(shared / "data" / name, columns)
    points = rng.uniform(grains.centroids.min(0), grains.centroids.max(0), (5000, 2))
    near = KDTree(grains.centroids).query(points, 20)[1]
    offsets, inverses = points[:, None] - grains.centroids[near], np.linalg.inv(grains.covariances)

    def covered_once(offsets):
        inside = np.einsum("pki,pkij,pkj->pk", offsets, inverses[near], offsets) < 4
        return np.mean(inside.sum(1) == 1)

    assert covered_once(offsets) > 0.8 > 0.75 > covered_once(offsets * [1, -1])


def test_measured_tables_with_gaps(shared):
    copper = tl.read_grains(shared / "data/copper188/Grain_File_200x.txt")
    assert copper.covariances is None
    assert "no angle" in copper.notes[0]
    grains = tl.read_grains(shared / "data/imagej/Results.csv", skip_invalid=True)
    areas = 4 * np.pi * np.sqrt(np.linalg.det(grains.covariances))
    assert_allclose(areas, grains.volumes, rtol=2e-3)
    assert "lines 116, 118, 139," in grains.notes[-1]
