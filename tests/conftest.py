import os

import numpy as np
import pytest
import torch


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
