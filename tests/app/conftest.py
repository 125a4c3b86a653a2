import uuid

import pytest

from navfilter.app.examples import EXAMPLES
from tests.app.stores.fixtures import address, cluster, jetstream_address, store  # noqa: F401


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def ship():
    """Deakin's ship: its model and its epochs."""
    return EXAMPLES["ship"].model(), EXAMPLES["ship"].epochs()


@pytest.fixture
def new_session(server):
    """Creates a session with this model on the shared server, and returns its id."""

    def create(model):
        id = uuid.uuid4().hex
        assert server.http.put(f"/v1/sessions/{id}", json=model).status_code == 201
        return id

    return create
