import contextlib

import pytest

from labdsp_instruments.emulator.rack import Rack
from labdsp_instruments.emulator.server import Server
from tests.instruments.stubs import KnownLink


@pytest.fixture
def closing():
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def link():
    return KnownLink()


@pytest.fixture
def transport():
    """Tests that carry `every_transport` replace it."""
    return "socket"


@pytest.fixture
def rack(link, closing, transport):
    return closing(Rack(link, transport=transport))


@pytest.fixture
def serve(closing, transport):
    return lambda device: closing(Server(device, 0, transport))


@pytest.fixture
def connect(closing):
    return lambda driver, server, **options: closing(driver(server.address, 5, "@py", **options))
