"""A client for the service. It imports neither numba nor the server."""

from navfilter.app.client.asynchronous import AsyncClient, AsyncStream
from navfilter.app.client.blocking import Client, Stream
from navfilter.app.client.transport import ServiceError

__all__ = ["AsyncClient", "AsyncStream", "Client", "ServiceError", "Stream"]
