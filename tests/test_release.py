"""What was written against a release, or stored with it, still works."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from crystals import bunge_matrix
from data.store_release import IDS, interface, measures
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils.data import default_collate

import torchlag as tl


def sets_with(name):
    """Run a test on each folder of ``data`` that has this file."""
    folders = sorted(path.parent for path in Path(__file__).parent.glob(f"data/*/{name}"))
    assert folders, name
    return pytest.mark.parametrize("stored", folders, ids=[folder.name for folder in folders])


def with_released_eps(module, cells):
    """Give a module on samples the number that eps="auto" stood for, as the changelog says to."""
    if isinstance(measure := module.measure, tl.Samples):
        eps = 0.1 * float(measure.width) ** 2 / (len(measure.points) * cells) ** 0.5
        module.eps = eps / (module.t - 1) if isinstance(module, tl.LaguerreFit) else eps
    return module


@sets_with("interface.json")
def test_every_name_argument_and_flag_is_still_there(stored):
    then, now = json.loads((stored / "interface.json").read_text()), interface()
    for name, parameters in then["names"].items():
        # An argument that was required may gain a default.
        own = [[*p[:2], None] if [*p[:2], None] in parameters else p for p in now["names"][name]]
        ordered = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert own[: len(ordered)] == ordered, name
        assert all(p in own for p in parameters), name
        assert all(p in parameters or p[2] is not None for p in own), name
    for command, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][command])


@pytest.mark.parametrize("kind", measures())
@sets_with("modules.pt")
def test_pickled_modules_and_results(stored, kind):
    old = torch.load(stored / "modules.pt", weights_only=False)[kind]
    layer, points, result, batch = (old[n] for n in ("layer", "points", "projection", "batch"))
    assert torch.equal(layer.measure.bounds, old["bounds"])
    assert_allclose(layer(points).detach(), result.points, atol=0.06)
    for module in (layer, old["fitter"]):
        with_released_eps(module, 10)
    assert_allclose(layer(points).detach(), result.points, atol=1e-5)
    assert_allclose(layer(points, start=result).detach(), result.points, atol=1e-5)
    assert result.history.gap.shape[-1] == result.iterations.max()
    cold, warm = (old["fitter"](points, layer.volumes, start=start) for start in (None, batch))
    assert_allclose(cold.centroids.detach(), batch.centroids, atol=2e-3)
    assert_allclose(warm.generators.detach(), batch.generators, atol=2e-3)
    for tess in (batch[0], tl.load(stored / f"{kind}.npz")):
        assert_allclose(tess.seeds, old["seeds"][0], atol=1e-12)
        assert_allclose(tess.weights, old["weights"][0], atol=1e-12)
        assert torch.equal(tess.rasterize(6), old["raster"])
    assert tess.ids == tuple(map(str, IDS))
    assert batch.orientations is batch.unit is tess.phases is None


@pytest.mark.parametrize("kind", measures())
@sets_with("modules.pt")
def test_a_state_dict_fills_a_new_module_and_an_old_one(stored, kind):
    old = torch.load(stored / "modules.pt", weights_only=False)[kind]
    state = {name: tensor.clone() for name, tensor in old["state_dict"].items()}
    for layer in (tl.ConvexOrderProjection(measures()[kind], np.ones(10)), old["layer"]):
        assert layer.state_dict().keys() == state.keys()
        layer.to("meta").to_empty(device="cpu").load_state_dict(state)
        assert_allclose(layer.measure.bounds, old["bounds"], atol=1e-12)
        found = with_released_eps(layer, 10)(old["points"]).detach()
        assert_allclose(found, old["projection"].points, atol=1e-5)


@sets_with("modules.pt")
def test_a_stored_result_has_its_coupling_or_says_why_not(stored):
    old = torch.load(stored / "modules.pt", weights_only=False)["samples"]
    samples, projection = old["layer"].measure.points, old["projection"]
    for result in (projection, old["batch"], tl.load(stored / "samples.npz")):
        if stored.name == "6c8e899":
            assert result.eps is None
            with pytest.raises(ValueError, match="coupling"):
                result.coupling()
        else:
            shares = result.coupling().mT
            wanted = result.points if result is projection else result.centroids
            assert_allclose(shares @ samples / shares.sum(-1, keepdim=True), wanted, atol=1e-4)
            assert (result.eps > 0).all()


@pytest.mark.parametrize("kind", ["box", "polygon", "polytope", "mesh"])
@sets_with("modules.pt")
def test_a_stored_result_has_its_geometry_and_collates_with_a_new_one(stored, kind):
    old = torch.load(stored / "modules.pt", weights_only=False)[kind]["batch"].detach().to("cpu")
    drawn = tl.diagram(old.seeds, old.weights, old.measure)
    assert_allclose(old.surface_areas, drawn.surface_areas, atol=1e-9)
    batch = default_collate([old[1], tl.transport(old.generators[0], None, old.measure)])
    assert_allclose(batch.covariances[0], drawn.covariances[1], atol=1e-9)


@sets_with("others.pkl")
def test_pickled_grains_cells_and_errors(stored):
    old = pickle.loads((stored / "others.pkl").read_bytes())
    assert old["table"].ids == old["image"].ids == tuple(map(str, IDS))
    assert old["table"].warnings == ()
    assert old["table"].covariances is None
    assert_allclose(old["table"].centroids, old["image"].centroids, atol=1e-5)
    assert_allclose(old["image"].domain().bounds, [[5, 0], [15, 2]])
    assert_allclose(old["cells"][9].vertices.mean(0), [5.5, 1], atol=1e-5)
    assert len(old["cells"][9].faces) == 4
    assert old["neighbours"].pairs.tolist() == [[k, k + 1] for k in range(9)]
    assert old["neighbours"].items is None
    assert str(old["error"]) == "the solve stalled"


@sets_with("fits.pt")
def test_anisotropic_and_noisy_fits(stored):
    old = torch.load(stored / "fits.pt", weights_only=False)
    fitter, noisy, moments = old["fitter"], old["noisy"], old["moments"]
    for module in (fitter, noisy):
        module.load_state_dict(module.state_dict())
    assert_allclose(fitter(*moments).centroids, old["batch"].centroids, atol=1e-3)
    assert_allclose(noisy(*moments[:2]).centroids, old["noisy_centroids"], atol=2e-3)
    for tess in (old["batch"][0], tl.load(stored / "curved.npz")):
        assert_allclose(tess.matrices, old["batch"].matrices[0], atol=1e-12)
        assert torch.equal(tess.rasterize(20), old["raster"])
    assert tess.ids == tuple(map(str, IDS))


@sets_with("diagrams.pt")
def test_diagrams(stored):
    old = torch.load(stored / "diagrams.pt", weights_only=True)
    batch, facets = old["batch"], old["neighbours"]
    again = tl.diagram(batch.seeds, batch.weights, batch.measure, start=batch)
    assert torch.equal(again.neighbours.items, facets.items)
    for tess in (batch[1], tl.load(stored / "drawn.npz")):
        assert tess.volumes[4] == 0
        for name in ("seeds", "weights", "volumes", "covariances", "surface_areas"):
            assert_allclose(getattr(tess, name), getattr(again, name)[0], atol=1e-12)
        assert_allclose(tess.neighbours.areas, facets.areas[facets.items == 0], atol=1e-12)


@sets_with("periodic.pt")
def test_periodic_boxes(stored):
    old = torch.load(stored / "periodic.pt", weights_only=False)
    fitter, flat = tl.LaguerreFit(tl.Box([0, 0], [1, 1], True)), old["flat"]
    fitter.load_state_dict(old["state_dict"])
    for module in (fitter, old["fitter"]):
        assert_allclose(
            module(flat.centroids, flat.volumes, start=flat).seeds, flat.seeds, atol=1e-3
        )
    for kind in ("flat", "curved"):
        for tess in (old[kind], tl.load(stored / f"periodic_{kind}.npz")):
            assert torch.equal(tess.rasterize(20), old[f"{kind}_raster"])
            assert torch.equal(tess.neighbours.shifts, old[f"{kind}_neighbours"].shifts)


@sets_with("crystals.pt")
def test_orientations_phases_and_units(stored):
    wanted = [np.transpose(bunge_matrix(*np.radians([k, 20, 30]))) for k in IDS]
    whole = [*torch.load(stored / "crystals.pt", weights_only=False).values()]
    whole += [*map(tl.load, stored.glob("crystals_*.npz")), tl.read_grains(stored / "crystals.vti")]
    for own in whole:
        assert (own.phases, own.unit) == (tuple("ab"[k % 2] for k in IDS), "µm")
        assert own.lattices == ("cF",) * 10
    for own in whole + [tl.read_grains(stored / f"crystals.{end}") for end in ("tesr", "csv")]:
        assert_allclose(own.orientations, wanted, atol=1e-9)


def test_allowing_a_results_class_is_enough_to_load_it_safely(tmp_path):
    layer, points = tl.ConvexOrderProjection(tl.Box([0], [1])), [[0.0], [2.0]]
    torch.save(layer.solve(points), tmp_path / "result.pt")
    with torch.serialization.safe_globals([tl.Projection]):
        result = torch.load(tmp_path / "result.pt", weights_only=True)
    assert_allclose(layer(points, start=result), [[0.25], [0.75]], atol=1e-6)


@pytest.mark.parametrize("suffix", ["tesr", "vti", "tif", "npy", "csv"])
@sets_with("strips.csv")
def test_written_files(stored, suffix):
    grains = tl.read_grains(stored / f"strips.{suffix}", spacing=0.5 if suffix == "npy" else None)
    rows = [grains.ids.index(str(name)) for name in IDS]
    left = 0 if suffix == "npy" or (suffix, stored.name) == ("tif", "6c8e899") else 5
    assert_allclose(grains.centroids[rows], [[left + 9.5 - k, 1] for k in range(10)], atol=1e-5)
    assert_allclose(grains.volumes, 2, atol=1e-5)


@pytest.mark.parametrize("kind", ["box", "polygon", "polytope", "mesh", "samples"])
def test_the_shared_set(shared, kind):
    with np.load(shared / "released/expected.npz") as file:
        want = {n.removeprefix(f"{kind}_"): file[n] for n in file if n.startswith(f"{kind}_")}
    old = torch.load(shared / f"released/{kind}.pt", weights_only=False)
    layer, saved = old["layer"], tl.load(shared / f"released/{kind}.npz")
    assert saved.ids == tuple(f"g{k}" for k in range(8))
    assert_allclose(old["projection"].points, want["projected"], atol=1e-12)
    layer.load_state_dict(old["state_dict"])
    for module in (layer, old["fitter"]):
        with_released_eps(module, 8)
    for start in (None, old["projection"]):
        found = layer(want["points"], want["volumes"], start=start)
        assert_allclose(found, want["projected"], atol=1e-5)
    fitter, result = old["fitter"], old["tessellation"]
    cold, warm = (fitter(want["points"], want["volumes"], start=start) for start in (None, result))
    assert_allclose(cold.centroids, want["centroids"], atol=2e-3)
    assert_allclose(warm.generators, result.generators, atol=2e-3)
    for tess in (saved, old["tessellation"]):
        for name in ("centroids", "seeds", "weights"):
            assert_allclose(getattr(tess, name), want[name], atol=1e-12)
        assert_array_equal(tess.labels(want["probe"]), want["labels"])


@pytest.fixture(scope="module")
def released(shared):
    """The folder of release 1385c39 in the shared set, and what its files should give."""
    with np.load(shared / "released/1385c39/expected.npz") as file:
        return shared / "released/1385c39", dict(file)


@pytest.mark.parametrize(
    "name", ["crystals", "noisy", "transport", "curved", "diagram", "periodic"]
)
def test_the_shared_results(released, name):
    folder, want = released
    pickled = torch.load(folder / "results.pt", weights_only=True)[name]
    for tess in (pickled, tl.load(folder / f"{name}.npz")):
        for field in ("seeds", "weights", "centroids"):
            assert_allclose(getattr(tess, field), want[f"{name}_{field}"], atol=1e-12)
        assert_array_equal(tess.labels(want["probe"]), want[f"{name}_labels"])
        if name == "crystals":
            assert_allclose(tess.orientations, want["orientations"], atol=1e-12)
            assert (tess.unit, len(tess.phases)) == ("µm", 8)
        if name == "transport":
            assert_allclose(tess.coupling(), want["coupling"], atol=1e-9)


def test_the_shared_modules_and_grains(released):
    folder, want = released
    old = torch.load(folder / "modules.pt", weights_only=False)
    grains, points = old["grains"], torch.tensor(want["points"])
    assert_allclose(grains.orientations, want["orientations"], atol=1e-12)
    square = tl.Box([0, 0], [1, 1])
    spreads = grains.volumes[:, None, None] * np.eye(2) / 12
    calls = {
        "layer": lambda module: module(points),
        "fitter": lambda module: module(grains.centroids, grains.volumes).centroids,
        "curved": lambda module: module(grains.centroids, grains.volumes, spreads).centroids,
    }
    fresh = {
        "layer": tl.ConvexOrderProjection(tl.Samples(torch.rand(300, 2).double()), eps=1e-3),
        "fitter": tl.LaguerreFit(tl.Box([0, 0], [2, 2], True), centroid_noise=0, volume_noise=0.1),
        "curved": tl.AnisotropicFit(square, samples=400),
    }
    assert old["modules"].keys() == old["state_dicts"].keys() == calls.keys()
    for name, call in calls.items():
        fresh[name].load_state_dict(old["state_dicts"][name])
        assert_allclose(call(old["modules"][name]), call(fresh[name]), atol=1e-9)
    assert_allclose(old["modules"]["layer"](points), want["soft"], atol=1e-5)


def test_the_shared_exported_program(released):
    folder, want = released
    program, points = torch.export.load(folder / "exported.pt2").module(), want["points"]
    gradients = []
    for layer in (program, tl.ConvexOrderProjection(tl.Box([0, 0], [1, 1]))):
        leaf = torch.tensor(points, requires_grad=True)
        projected = layer(leaf)
        assert_allclose(projected.detach(), want["projected"], atol=1e-5)
        gradients += torch.autograd.grad(projected.square().sum(), leaf)
    assert_allclose(*gradients, atol=1e-6)


@sets_with("exported_samples.pt2")
def test_a_program_that_was_exported_on_samples_keeps_its_eps(stored):
    program = torch.export.load(stored / "exported_samples.pt2").module()
    layer = with_released_eps(tl.ConvexOrderProjection(measures()["samples"]), 4)
    points, found = torch.tensor([[0.0, 0], [2, 0], [1, 1], [1, 0.5]]).double(), []
    for module in (program, layer):
        projected = module(leaf := points.clone().requires_grad_())
        found.append([projected, *torch.autograd.grad(projected.pow(3).sum(), leaf)])
    torch.testing.assert_close(*found)
