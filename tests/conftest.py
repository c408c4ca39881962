import gc

import pytest
import torch
from hypothesis import settings

from torch_mcp.backends.linalg import _klu_library
from torch_mcp.runtime import _kernel_call

from . import exported, fake_cupy

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory, worker_id):
    """The workers share it."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "TORCH_MCP_CACHE_DIR", str((base if worker_id == "master" else base.parent) / "code")
        )
        yield


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """The garbage collector need not go over the libraries and earlier files' caches again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["simd", "klu", "splu", "dense"])
def backend(request, monkeypatch):
    """Each CPU backend. "splu" is `backend="klu"` on a machine without nbklu."""
    if request.param != "splu":
        return request.param
    monkeypatch.setattr(_klu_library, "load", lambda: None)
    return "klu"


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def cupy():
    """A GPU's stand-in. Its `memory.device` holds tensors, and it runs kernels on the CPU."""
    with fake_cupy.installed() as found:
        yield found


@pytest.fixture
def export(tmp_path_factory):
    """It exports a module for an example, builds the C with sanitizers, and starts it."""
    yield from exported.exporter(tmp_path_factory)


def pytest_addoption(parser):
    parser.addoption("--all-cells", action="store_true", help="of test_crossing.py")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture
def handed(monkeypatch):
    """How many instances went to the host, each time that some did."""
    counts, original = [], _kernel_call.KernelCall._on_the_host

    def count(call, members, *rest):
        counts.append(len(members))
        return original(call, members, *rest)

    monkeypatch.setattr(_kernel_call.KernelCall, "_on_the_host", count)
    return counts
