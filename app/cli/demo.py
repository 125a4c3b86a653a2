"""`navfilter demo`."""

import asyncio
import itertools
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from navfilter.app.examples import EXAMPLES
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.app.client import AsyncClient

_ROUNDS = 4800  # of the warehouse, after which it begins again, so that the demo's store stays small
_TRAIL = 60  # rounds that are sent at once, so that the plan opens with trails
_HEADING = "seq     t        east       north      ve      vn   speed  heading  ellipse (m)"


def demo(
    port: Annotated[int | None, Option(help="The port.", show_default="8000, or else a free one")] = None,
    once: Annotated[bool, Option("--exit", help="Stop once the estimates are printed.")] = False,
) -> None:
    """Serve, feed a ship's ranges over a WebSocket, print the estimates, and show a moving site in the console."""
    from navfilter.app import server
    from navfilter.app.settings import Settings

    with tempfile.TemporaryDirectory(prefix="navfilter-demo-") as folder:
        settings = Settings.load(port=port, data=Path(folder), store="", log_format="text")
        try:
            listener = server.listen(settings)
        except FilterError as error:
            if error.code != "cannot_listen" or "port" in settings.model_fields_set:
                raise
            listener = server.listen(settings.model_copy(update={"port": 0}))
        key = next((key.secret.get_secret_value() for key in settings.api_keys if key.write), None)
        server.serve(settings, listener, partial(_feed, server.url_of(listener), key, once))


async def _feed(url: str, key: str | None, once: bool) -> bool:
    from navfilter.app.client import AsyncClient, ServiceError

    ship, client = EXAMPLES["ship"], AsyncClient(url, key)
    await client.create(ship.model(), id="ship")
    print(f"\n{ship.title}. {ship.source}\n\n{_HEADING}")
    async with client.stream("ship") as stream:
        for epoch in ship.epochs():
            print(_row(await stream.send(epoch)))
    if once:
        print(f"\nWithout --exit, the console stays open at {url}/", flush=True)
        return True
    news = f"\nThe console is at {url}/ until Ctrl-C. It opens on a simulated warehouse. Nothing is kept."
    try:
        while True:
            await _move_the_warehouse(client, news)
            news = ""
    except ServiceError as error:
        if error.status not in (None, 503):  # else the server is stopping
            print(f"The warehouse has stopped: {error}\n{news}", flush=True)
    return False


async def _move_the_warehouse(client: "AsyncClient", news: str) -> None:
    """Feed it in real time to a new fleet, and print `news` once there is something to see."""
    from navfilter.app.examples import warehouse

    await client.create_fleet(warehouse.MODEL, id="warehouse")
    rounds = warehouse.rounds(_ROUNDS, round(time.time()) - _TRAIL * warehouse.STEP)
    await client.post_fleet("warehouse", list(itertools.chain(*itertools.islice(rounds, _TRAIL))), fields=[])
    print(news, end="\n" * bool(news), flush=True)
    for epochs in rounds:
        await asyncio.sleep(min(epochs[0]["t"] - time.time(), warehouse.STEP))
        await client.post_fleet("warehouse", epochs, fields=[])
    await client.delete_fleet("warehouse")


def _row(estimate: dict[str, Any]) -> str:
    e, n, ve, vn = estimate["state"]
    navigation = estimate["navigation"]
    return (
        f"{estimate['seq']:3} {estimate['t']:5.0f} {e:11.3f} {n:11.3f} {ve:7.3f} {vn:7.3f} "
        f"{navigation['speed']:7.3f} {navigation['heading']:8.3f}  "
        f"{navigation['ellipse']['a']:.2f} x {navigation['ellipse']['b']:.2f}"
    )
