"""`navfilter sessions`, `delete`, `backup`, `export` and `import`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from navfilter.app.cli.options import LOCAL
from navfilter.app.cli.terminal import emit, printable, tell

Url = Annotated[str, Option(envvar="NAVFILTER_URL", help="The server. A key comes from NAVFILTER_API_KEY.")]


def sessions(url: Url = LOCAL) -> None:
    """List a server's sessions and fleets."""
    from navfilter.app.client import Client

    client = Client(url)
    rows = [("id", "kind", "seq", "created (UTC)", "name")]
    for kind, entries in (("session", client.sessions()), ("fleet", client.fleets())):
        for entry in entries:
            created = f"{datetime.fromtimestamp(entry['created'], UTC):%Y-%m-%d %H:%M}"
            rows.append((entry["id"], kind, str(entry["seq"]), created, printable(entry["name"] or "")))
    if len(rows) == 1:
        tell(f"there are no sessions or fleets at {url}")
        return
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def delete(
    id: Annotated[str, Argument(help="A session's id or, if there is no such session, a fleet's.")],
    fleet: Annotated[bool, Option("--fleet", help="The fleet, where a session has the same id.")] = False,
    url: Url = LOCAL,
) -> None:
    """Delete a session or a fleet, with all its epochs."""
    from navfilter.app.client import Client, ServiceError

    client = Client(url)
    for kind, remove in [("session", client.delete), ("fleet", client.delete_fleet)][fleet:]:
        try:
            remove(id)
        except ServiceError as error:
            if error.code != "not_found":
                raise
        else:
            tell(f"deleted {kind} {id}")
            return
    what = "fleet" if fleet else "session or fleet"
    raise ServiceError("not_found", f"there is no {what} {id!r}; `navfilter sessions` lists them")


def backup(
    target: Annotated[Path, Argument(help="A new folder. To restore, serve with it as --data.")],
    data: Annotated[Path | None, Option(help="The data folder.", show_default="navfilter-data")] = None,
) -> None:
    """Copy a data folder, also while a server is using it."""
    from navfilter.app.settings import Settings
    from navfilter.app.stores.sqlite_file import back_up

    count = back_up(Settings.load(data=data).data, target)
    tell(f"copied {count:,} session{'s' * (count != 1)} to {target}")


def export(
    session: Annotated[str, Argument(help="The session's id or, with --target, the fleet's.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A file, instead of standard output.")
    ] = None,
    url: Url = LOCAL,
    target: Annotated[str | None, Option(help="Export this target of a fleet, as a session.")] = None,
) -> None:
    """Write a server's session as JSON Lines."""
    from navfilter.app.client import Client

    emit(Client(url).export(session, target=target), output)


def import_(
    file: Annotated[Path, Argument(help="What `navfilter export` wrote.")],
    session: Annotated[str | None, Option(help="The new id.", show_default="the one in the file")] = None,
    url: Url = LOCAL,
) -> None:
    """Make a session on a server from an export."""
    from navfilter.app.client import Client

    made = Client(url).import_(file.read_bytes(), session)
    tell(f"imported session {made['id']}, up to seq {made['seq']:,}")
