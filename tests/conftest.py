import gc
import os

import numpy as np
import pytest
import torch

import torchlag as tl
from torchlag.ops.runtime.dispatchers import ENTRY_POINTS

# For xdist's workers, whose threads would spin on the cores that the others need. A test of what
# threads do asks for them, with the fixture ``threads``.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# Inductor would compile a trial of each vector instruction set, for the one test that uses it.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "0")


def pytest_collection_modifyitems(items):
    """The simulated device changes its process, so test_processes.py runs its tests in another."""
    simulates = "TORCHLAG_SIMULATE" in os.environ
    items[:] = [item for item in items if bool(item.get_closest_marker("simulation")) == simulates]
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip("needs a CUDA device"))


def pytest_collection_finish():
    """What has been imported is never garbage, and each scan of it takes a third of a second."""
    gc.freeze()
    gc.set_threshold(20_000)


def _compiled():
    return {(entry, signature) for entry in ENTRY_POINTS.values() for signature in entry.addresses}


@pytest.fixture(autouse=True, scope="module")
def _only_declared_kernels():
    """``torchlag compile`` builds the declared signatures, so no call may need another."""
    before = _compiled()
    yield
    new = _compiled() - before
    assert [(own[0].name, own[1]) for own in new if own not in own[0].variants()] == []


@pytest.fixture(scope="session")
def shared(pytestconfig):
    """The folder with the reference answers and the measured data."""
    folder = os.environ.get("TORCHLAG_SHARED")
    if not folder:
        pytest.skip("TORCHLAG_SHARED does not name the folder with the reference data")
    return (pytestconfig.invocation_params.dir / folder).resolve()


@pytest.fixture
def rng():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@pytest.fixture
def threads():
    """``threads(count)`` holds for the rest of the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def read(tmp_path):
    """``read_grains`` of a file with this text or these bytes."""

    def read(content, *arguments, **options):
        path = tmp_path / "grains.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tl.read_grains(path, *arguments, **options)

    return read
