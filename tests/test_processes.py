"""What only a fresh process shows: imports, compilers, workers and two-process training."""

import sys
from pathlib import Path

import pytest
from scripts import empty_cache, run

PROJECT = "import torchlag as tl; print(tl.ConvexOrderProjection({})([[0, 0], [3, 1]]).shape)"
SAMPLES = "tl.Box([0, 0], [1, 1]).sample(64)"


def test_import_is_silent_and_light(tmp_path):
    heavy = {"pykeops", "matplotlib", "torch._dynamo", "scipy.sparse", "h5py"}
    done = run(tmp_path, f"import sys, torchlag; assert not {heavy} & set(sys.modules)")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("name", ["test_devices.py", "test_devices_geometry.py"])
def test_the_simulated_device(tmp_path, name):
    tests = str(Path(__file__).with_name(name))
    done = run(tmp_path, f"import pytest; exit(pytest.main([{tests!r}]))", TORCHLAG_SIMULATE="1")
    assert done.returncode == 0, done.stdout


def test_high_dimensions_compile_nothing(tmp_path):
    code = """
        import torch, torchlag as tl

        points, samples = torch.randn(8, 128, requires_grad=True), tl.Samples(torch.randn(500, 128))
        tl.ConvexOrderProjection(samples)(points).square().sum().backward()
        tl.transport(points, None, samples).labels(points)
    """
    done = run(tmp_path, code, **empty_cache(tmp_path), PATH=str(tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
    assert not list(tmp_path.rglob("*.kernel"))


def test_only_keops_needs_a_compiler(tmp_path):
    code = PROJECT.format(SAMPLES) + "\n" + PROJECT.format(f"{SAMPLES}, backend='keops'")
    done = run(tmp_path, code, PATH=str(tmp_path), CXX="")
    assert done.stdout == "torch.Size([2, 2])\n"
    assert 'backend="keops" needs a C++ compiler' in done.stderr


@pytest.mark.parametrize("verbose", ["0", "1"])
def test_a_failed_keops_build_gives_the_compilers_message(tmp_path, verbose):
    compiler = tmp_path / "c++"
    compiler.write_text("#!/bin/sh\necho 'fatal error: Python.h: No such file' >&2\nexit 1\n")
    compiler.chmod(0o755)
    variables = {"CXX": str(compiler), "KEOPS_CACHE_FOLDER": str(tmp_path / "cache")}
    code = "import torch; from torchlag.ops.softmax.keops import works; "
    code += "print(works(torch.device('cpu')))\n" + PROJECT.format(f"{SAMPLES}, backend='keops'")
    done = run(tmp_path, code, PYKEOPS_VERBOSE=verbose, **variables)
    assert done.stdout == "False\n"  # so "auto" would do without it
    last = done.stderr.split("\nRuntimeError")[-1]
    assert last.startswith(": KeOps could not compile")
    assert "fatal error: Python.h" in last


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_data_loader_workers(tmp_path, method):
    code = f"""
        import torch, torchlag as tl

        class Projected(torch.utils.data.Dataset):
            def __init__(self):
                self.layer = tl.ConvexOrderProjection(tl.Box([0, 0], [1, 1]))
                self.points = torch.randn(4, 3, 9, 2)
            def __len__(self):
                return 4
            def __getitem__(self, index):
                torch.set_num_threads(2)
                return self.layer(self.points[index])

        if __name__ == "__main__":
            data = Projected()
            wanted = data.layer(data.points)  # the parent's threads exist before the workers do
            loader = torch.utils.data.DataLoader(
                data, 2, num_workers=2, multiprocessing_context={method!r}
            )
            assert torch.equal(torch.cat(list(loader)), wanted)
    """
    done = run(tmp_path, code)
    assert done.returncode == 0, done.stderr


def test_two_processes_give_the_gradients_of_one(tmp_path):
    code = """
        import torch, torchlag as tl
        from torch import distributed, nn

        def gradients(wrap, rows):
            torch.manual_seed(0)
            box = tl.Box([0, 0], [1, 1])
            samples = tl.Samples(nn.Parameter(box.sample(128).points))
            layers = tl.ConvexOrderProjection(box), tl.ConvexOrderProjection(samples)
            model = nn.Sequential(nn.Linear(2, 2).double(), *layers)
            wrapped, inputs = wrap(model), torch.randn(2, 4, 6, 2).double()
            for batch in inputs:
                wrapped(batch[rows]).pow(3).mean().backward()
            return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])

        def work(rank):
            store = "file://" + __file__ + ".store"
            distributed.init_process_group("gloo", store, rank=rank, world_size=2)
            shared = gradients(nn.parallel.DistributedDataParallel, slice(2 * rank, 2 * rank + 2))
            whole = gradients(lambda model: model, slice(None))
            assert whole.abs().max() > 1e-3 and torch.allclose(shared, whole, atol=1e-12)
            distributed.destroy_process_group()

        if __name__ == "__main__":
            torch.multiprocessing.spawn(work, nprocs=2)
    """
    done = run(tmp_path, code, GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0")
    assert done.returncode == 0, done.stderr
