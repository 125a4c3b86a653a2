"""An empty store of each kind."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import nats
import pytest

from navfilter.app.stores import open_store
from tests.nats_servers import Nats
from tests.servers import PATIENCE


@pytest.fixture(params=["sqlite", "jetstream"])
def address(request):
    """The address of an empty store of each kind. A kind other than SQLite has a fixture `KIND_address`."""
    return None if request.param == "sqlite" else request.getfixturevalue(f"{request.param}_address")


@pytest.fixture
async def store(address, tmp_path):
    opened = await open_store(address, tmp_path)
    yield opened
    await opened.close()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Three NATS servers, shared by every test."""
    with Nats(tmp_path_factory.mktemp("nats")) as running:
        yield running


@pytest.fixture
def jetstream_address(cluster):
    async def empty():
        async with await nats.connect(cluster.address.split(",")) as client:
            manager = client.jsm(timeout=PATIENCE)
            for stream in await manager.streams_info():
                await manager.purge_stream(stream.config.name)

    with ThreadPoolExecutor() as apart:  # an async test's loop may be running in this thread
        apart.submit(asyncio.run, empty()).result()
    return cluster.address
