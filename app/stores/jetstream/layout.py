"""The streams and their subjects. docs/cluster.md describes them; all of this is a stored format."""

from __future__ import annotations

import asyncio
import hashlib
import logging
from typing import Any
from urllib.parse import quote, unquote

from navfilter.app.stores.jetstream.connection import Connection
from navfilter.app.stores.jetstream.records import VERSION, newer
from navfilter.app.stores.jetstream.streams import NO_STREAM, NOT_CLUSTERED, Stream
from navfilter.app.stores.protocol import StoreError

logger = logging.getLogger(__name__)

SHARDS = 8  # each has a leader of its own, so logs spread over the servers
SESSIONS = "navfilter.directory.session"
CHORES = "navfilter.directory.chore"
_FORMAT = "navfilter_format"


def shard_of(log: str) -> int:
    """The number of the stream that holds a log."""
    return int(log[:2], 16) % SHARDS


def log_subject(log: str, rest: str) -> str:
    """One of a log's subjects. Those of a branch lie under its root's."""
    return f"navfilter.log.{shard_of(log)}.{log}.{rest}"


def news_subject(log: str) -> str:
    """Where JetStream announces a log's commits."""
    return f"navfilter.news.{log}"


def owner_subject(owner: str) -> str:
    """The prefix of an owner's sessions in the directory."""
    return f"{SESSIONS}.{hashlib.sha256(owner.encode(errors='surrogatepass')).hexdigest()[:24]}"


def session_subject(owner: str, id: str) -> str:
    """A session's subject in the directory."""
    return f"{owner_subject(owner)}.{quote(id, safe='').replace('.', '%2E')}"


def id_in(subject: str) -> str:
    """The id that a `session_subject` spells."""
    return unquote(subject.rpartition(".")[2])


async def open_streams(connection: Connection) -> tuple[Stream, list[Stream]]:
    """The directory and the logs' shards, made if this is the first start."""
    directory = Stream(connection, "NAVFILTER_DIRECTORY", "navfilter.directory.check")
    shards = [
        Stream(connection, f"NAVFILTER_LOGS_{shard}", f"navfilter.log.{shard}.check")
        for shard in range(SHARDS)
    ]
    # The directory is made last, and nothing is stored before that. So a stream that was lost shows.
    complete = await _state(directory) is not None
    states = await asyncio.gather(*map(_state, shards))
    if complete or any(state and state["last_seq"] for state in states):
        for stream, state in zip([directory, *shards], [None, *states], strict=True):
            if state is None and await _state(stream) is None:
                raise StoreError("damaged_log", f"stream {stream.name} is missing; restore it from a backup")
    else:
        await asyncio.gather(*(_make(stream, _shard(number)) for number, stream in enumerate(shards)))
        await _make(directory, {"subjects": ["navfilter.directory.>"]})
    return directory, shards


def _shard(number: int) -> dict[str, Any]:
    news = {"src": f"navfilter.log.{number}.*.commits", "dest": news_subject("{{wildcard(1)}}")}
    return {
        "subjects": [f"navfilter.log.{number}.>"],
        "republish": {**news, "headers_only": True},
    }


async def _state(stream: Stream) -> dict[str, Any] | None:
    """None if there is no such stream. One that this release must not write to is refused."""
    info = await stream.call("INFO", expect=[NO_STREAM])
    if "error" in info:
        return None
    config = info["config"]
    version = config.get("metadata", {}).get(_FORMAT, "")
    if not version.isdecimal():
        raise StoreError(
            "in_use", f"stream {stream.name} was not made by navfilter; use another NATS account"
        )
    if int(version) > VERSION:
        raise newer(int(version))
    losing = [limit for limit in ("max_age", "max_msgs_per_subject") if config.get(limit, 0) > 0]
    for limit in losing + ["discard"] * (config["discard"] != "new"):
        logger.warning(
            "`%s` was changed on stream %s, so JetStream may drop stored epochs", limit, stream.name
        )
    return dict(info["state"])


async def _make(stream: Stream, particular: dict[str, Any]) -> None:
    config = {
        "name": stream.name,
        "storage": "file",
        "allow_direct": True,
        "discard": "new",  # at a limit refuse the writer, and keep what was answered
        "metadata": {_FORMAT: str(VERSION)},
        **particular,
    }
    if "error" in await stream.call("CREATE", {**config, "num_replicas": 3}, [NOT_CLUSTERED]):
        await stream.call("CREATE", {**config, "num_replicas": 1})
