"""Four grains with known orientations, as each program writes them.

The forms come from Bunge's matrix by the textbook formulas, with no use of the package.
"""

import h5py
import numpy as np

DEGREES = np.array([[10, 25, 70], [200, 100, 31], [333, 61, 145], [95, 170, 280]], float)
RADIANS = np.radians(DEGREES)
CENTROIDS = np.array([[1, 1], [3, 1], [1, 3], [3, 3]], float)
LABELS = np.kron([[1, 2], [3, 4]], np.ones((2, 4, 4), np.int32))  # z, y, x


def bunge_matrix(first, middle, last):
    """g, which takes a vector from the sample's axes to the crystal's."""
    (c1, c, c2), (s1, s, s2) = np.cos([first, middle, last]), np.sin([first, middle, last])
    return [
        [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
        [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s],
        [s1 * s, -c1 * s, c],
    ]


G = np.array([bunge_matrix(*own) for own in RADIANS])
TURNS = G.mT
EDAX_TURNS = -TURNS[:, [1, 0, 2]]  # in the map's axes, of setting 2: x = −A2, y = −A1, z = −A3
_half, _sum, _difference = RADIANS[:, 1] / 2, RADIANS @ [0.5, 0, 0.5], RADIANS @ [0.5, 0, -0.5]
QUATERNIONS = np.column_stack(
    [
        np.cos(_half) * np.cos(_sum),
        np.sin(_half) * np.cos(_difference),
        np.sin(_half) * np.sin(_difference),
        np.cos(_half) * np.sin(_sum),
    ]
)
QUATERNIONS *= np.sign(QUATERNIONS[:, :1])
RODRIGUES = QUATERNIONS[:, 1:] / QUATERNIONS[:, :1]
ANGLES = 2 * np.arccos(QUATERNIONS[:, :1])
AXES = RODRIGUES / np.tan(ANGLES / 2)
DREAM3D_QUATERNIONS = np.c_[-QUATERNIONS[:, 1:], QUATERNIONS[:, 0]]


def degrees_between(first, second):
    """The largest angle between two lists of rotation matrices."""
    gaps = np.linalg.norm(np.asarray(first) - np.asarray(second), axis=(1, 2))
    return np.degrees(2 * np.arcsin(np.minimum(gaps / 8**0.5, 1))).max()


def from_quaternions(values):
    w, (x, y, z) = values[:, 0], values[:, 1:].T
    cross = np.array([[0 * w, -z, y], [z, 0 * w, -x], [-y, x, 0 * w]]).transpose(2, 0, 1)
    return np.eye(3) + 2 * w[:, None, None] * cross + 2 * cross @ cross


def rows(*columns, between=","):
    table = np.column_stack([np.array(own, object) for own in columns])
    return "".join(between.join(map(str, row)) + "\n" for row in table)


def table(names, *columns):
    return f"id,x,y,area,{names}\n" + rows([1, 2, 3, 4], CENTROIDS, [4] * 4, *columns)


def oim(unit="degrees", angles=DEGREES):
    return (
        "# Column 1: Integer identifying grain\n"
        f"# Column 2-4: Average orientation (phi1, PHI, phi2) in {unit}\n"
        "# Column 5-6: Average Position (x, y) in microns\n"
        "# Column 7: An integer identifying the phase\n"
        "#           1 -  Iron (Alpha)\n"
        "#           2 -  Iron (Gamma)\n"
        "# Column 8: Area of grain in square microns\n"
    ) + rows([1, 2, 3, 4], angles, CENTROIDS, [1, 2, 2, 1], [4] * 4, between="  ")


def dream3d_table(name, values):
    names = ",".join(f"{name}_{k}" for k in range(values.shape[1]))
    head = f"4\nFeature_ID,Centroids_0,Centroids_1,Centroids_2,Volumes,Phases,{names}\n"
    return head + rows([1, 2, 3, 4], CENTROIDS, [0.5, 0.6, 0.6, 0.5], [4] * 4, [1, 2, 2, 1], values)


def midas(angles=RADIANS):
    names = "\t".join(f"O{i}{j}" for i in "123" for j in "123")
    names += "\tX\tY\tZ\tGrainRadius\tEul0\tEul1\tEul2"
    head = f"%NumGrains 4\n%PhaseInfo\n%\tSpaceGroup:225\n%GrainID\t{names}\n"
    rest = CENTROIDS, [0.5, 0.6, 0.6, 0.5], [1] * 4, angles
    return head + rows([1, 2, 3, 4], TURNS.reshape(4, 9).round(6), *rest, between="\t")


def tesr(descriptor, values, version="2.2", by_voxel=False):
    head = f"***tesr\n **format\n {version}\n **general\n 3\n 8 8 2\n 0.5 0.5 0.5\n **cell\n 4\n"
    data = " **data\n ascii\n" + rows(LABELS.reshape(-1, 8), between=" ")
    if by_voxel:
        voxels = rows(values[LABELS.ravel() - 1], between=" ")
        return f"{head}{data} **oridata\n {descriptor}\n ascii\n{voxels}***end\n"
    cells = (
        f" *ori\n {descriptor}\n{rows(values, between=' ')} *group\n 1 2 2 1\n *crysym\n cubic\n"
    )
    return f"{head}{cells}{data}***end\n"


def _with_zero(values):
    return np.concatenate([0 * np.array(values[:1]), values])


def grainmapper(file):
    file["LabDCT/Spacing"], file["LabDCT/Data/GrainId"] = [0.5] * 3, LABELS
    file["LabDCT/Data/Rodrigues"] = RODRIGUES[LABELS - 1].astype(np.float32)
    file["LabDCT/Data/PhaseId"] = np.array([1, 2, 2, 1], np.uint8)[LABELS - 1]
    for number, name, group in (1, "Ferrite", 229), (2, "Austenite", 225):
        file[f"PhaseInfo/Phase0{number}/Name"] = name
        file[f"PhaseInfo/Phase0{number}/SpaceGroup"] = [group]


def dream3d(name, values, by_voxel=False):
    def fill(file):
        own = file.create_group("DataStructure/Image")
        own.attrs["_SPACING"], own.attrs["Units"] = [0.5] * 3, 6
        own["Cells/FeatureIds"] = LABELS[..., None]
        own["Ensembles/CrystalStructures"] = [[999], [0], [1]]
        own["Ensembles/PhaseName"] = ["Unknown", "Alpha", "Beta"]
        for key, data in (name, values.astype(np.float32)), ("Phases", np.c_[[1, 2, 2, 1]]):
            place = f"{'Cells' if by_voxel else 'Features'}/{key}"
            own[place] = data[LABELS - 1] if by_voxel else _with_zero(data)

    return fill


def pymicro(file):
    file["CellData/grain_map"], file["CellData"].attrs["spacing"] = LABELS, [0.5] * 3
    kinds = [("idnumber", "i4"), ("orientation", "f4", 3), ("phase", "u1")]
    records = zip([1, 2, 3, 4], RODRIGUES, [1] * 4, strict=True)
    file["GrainData/GrainDataTable"] = np.array(list(records)[::-1], kinds)
    phase = file.create_group("PhaseData/phase_01")
    phase.attrs.update(phase_id=1, name=np.bytes_("Ti"), symmetry=np.bytes_("hexagonal"))


def older_pymicro(file):
    file["CellData/grain_ids"] = LABELS
    file["FeatureData/grain_ids"], file["FeatureData/R_vectors"] = [4, 3, 2, 1], RODRIGUES[::-1]


_IRON, _NUMBERED = ("Iron (Alpha)", "Iron (Gamma)"), ("1", "2")
_ALPHA_BETA = ("Alpha", "Beta"), ("hP", "cubic"), "µm"
_NEPER, _BARE = (_NUMBERED, ("cubic",) * 2, None), (None, None, None)
# A file's content, then the phases and the lattices of its first two grains, and its unit.
FILES = {
    "oim_degrees.txt": (oim(), _IRON, None, "µm"),
    "oim_radians.txt": (oim("radians", RADIANS.round(5)), _IRON, None, "µm"),
    "mtex.csv": (table("phi1,Phi,phi2,mineral", DEGREES, list("abba")), ("a", "b"), None, None),
    "named_radians.csv": (table("phi1 [rad],Phi [rad],phi2 [rad]", RADIANS), *_BARE),
    "quaternions.csv": (table("qw,qx,qy,qz", QUATERNIONS), *_BARE),
    "rodrigues.csv": (table("rod_x,rod_y,rod_z", RODRIGUES), *_BARE),
    "dream3d_euler.csv": (dream3d_table("AvgEulerAngles", RADIANS), _NUMBERED, None, None),
    "dream3d_quats.csv": (dream3d_table("AvgQuats", DREAM3D_QUATERNIONS), _NUMBERED, None, None),
    "midas.csv": (midas(), ("1", "1"), ("cF", "cF"), "µm"),
    "grainmapper.h5": (grainmapper, ("Ferrite", "Austenite"), ("cI", "cF"), "mm"),
    "features.dream3d": (dream3d("AvgEulerAngles", RADIANS), *_ALPHA_BETA),
    "quats.dream3d": (dream3d("AvgQuats", DREAM3D_QUATERNIONS), *_ALPHA_BETA),
    "voxels.dream3d": (dream3d("EulerAngles", RADIANS, by_voxel=True), *_ALPHA_BETA),
    "pymicro.h5": (pymicro, ("Ti", "Ti"), ("hP", "hP"), None),
    "older_pymicro.h5": (older_pymicro, *_BARE),
    "rodrigues.tesr": (tesr("rodrigues:passive", RODRIGUES), *_NEPER),
    "active.tesr": (tesr("rodrigues:active", -RODRIGUES), *_NEPER),
    "older.tesr": (tesr("rodrigues:active", RODRIGUES, "2.1"), *_NEPER),
    "bunge.tesr": (tesr("euler-bunge", DEGREES), *_NEPER),
    "kocks.tesr": (tesr("euler-kocks", DEGREES * [1, 1, -1] + [-90, 0, 90]), *_NEPER),
    "roe.tesr": (tesr("euler-roe", np.add(DEGREES, [-90, 0, 90])), *_NEPER),
    "rotmat.tesr": (tesr("rotmat", G.reshape(4, 9)), *_NEPER),
    "axis.tesr": (tesr("axis-angle", np.c_[AXES, np.degrees(ANGLES)]), *_NEPER),
    "quaternion.tesr": (tesr("quaternion", QUATERNIONS), *_NEPER),
    "voxels.tesr": (tesr("rodrigues", RODRIGUES, by_voxel=True), *_BARE),
}


def written(folder, name):
    """The path of one of ``FILES``."""
    content, path = FILES[name][0], folder / name
    if isinstance(content, str):
        path.write_text(content)
    else:
        with h5py.File(path, "w") as file:
            content(file)
    return path
