"""`navfilter serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option


def serve(
    host: Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, Option(help="The port; 0 takes a free one.", show_default="8000")] = None,
    data: Annotated[
        Path | None, Option(help="The folder that keeps sessions.", show_default="navfilter-data")
    ] = None,
    store: Annotated[
        str | None, Option(help="Keep sessions in JetStream instead: nats://A,nats://B.")
    ] = None,
    workers: Annotated[
        int | None,
        Option(help="Processes that share the port. More than one needs --store.", show_default="1"),
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Listen beyond loopback without API keys.")] = False,
) -> None:
    """Run the service.

    Each option is also a variable, such as NAVFILTER_PORT. Keys (NAVFILTER_API_KEYS) and limits are
    variables only.
    """
    from navfilter.app import server, supervisor
    from navfilter.app.settings import Settings

    settings = Settings.load(
        host=host, port=port, data=data, store=store, workers=workers, insecure=insecure or None
    )
    if settings.workers > 1:
        supervisor.supervise(settings)
    else:
        server.serve(settings, server.listen(settings))
