from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import pytest

from tests.lab import Desk, Lab
from tests.network import Network, can_make_namespaces


@pytest.fixture
def make_lab(tmp_path):
    """Takes the arguments of `Lab`."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(closing(Lab(tmp_path, **settings)))


@pytest.fixture
def desk(tmp_path, require):
    require(Path("/proc/self/stat").exists(), "finding a run's children needs Linux's /proc")
    with closing(Desk(tmp_path)) as desk:
        yield desk


@pytest.fixture
def make_network(require):
    """Takes the hosts' names, and the share of packets to drop."""
    require(can_make_namespaces(), "network namespaces need root, iproute2 and nftables")
    with ExitStack() as stack:
        yield partial(Network, stack)
