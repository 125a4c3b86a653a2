"""`navfilter backup`, `export` and `import`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from navfilter.app.cli.terminal import emit, tell

Url = Annotated[str, Option(envvar="NAVFILTER_URL", help="The server. A key comes from NAVFILTER_API_KEY.")]
_LOCAL = "http://127.0.0.1:8000"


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
    session: Annotated[str, Argument(help="The session's id.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A file, instead of standard output.")
    ] = None,
    url: Url = _LOCAL,
) -> None:
    """Write a server's session as JSON Lines."""
    from navfilter.app.client import Client

    emit(Client(url).export(session), output)


def import_(
    file: Annotated[Path, Argument(help="What `navfilter export` wrote.")],
    session: Annotated[str | None, Option(help="The new id.", show_default="the one in the file")] = None,
    url: Url = _LOCAL,
) -> None:
    """Make a session on a server from an export."""
    from navfilter.app.client import Client

    made = Client(url).import_(file.read_bytes(), session)
    tell(f"imported session {made['id']}, up to seq {made['seq']:,}")
