"""The `navfilter` command. Each command is a function in its own module, with heavy imports inside it."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from navfilter.app.cli.adjust import adjust, collocate
from navfilter.app.cli.analyze import analyze
from navfilter.app.cli.demo import demo
from navfilter.app.cli.example import example
from navfilter.app.cli.feed import feed
from navfilter.app.cli.gravimetry import gravimetry
from navfilter.app.cli.replay import replay
from navfilter.app.cli.serve import serve
from navfilter.app.cli.stored import backup, delete, export, import_, sessions
from navfilter.app.cli.terminal import complain
from navfilter.app.cli.tune import tune

COMMANDS: list[Callable[..., None]] = [
    demo,
    serve,
    example,
    replay,
    feed,
    tune,
    analyze,
    adjust,
    collocate,
    gravimetry,
    sessions,
    delete,
    backup,
    export,
    import_,
]


# click's own class, or its counterpart in the versions of typer that do without click.
_USAGE_ERROR: Any = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "UsageError")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"navfilter {version('navfilter')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Navigation filtering, as a streaming service and on files. Start with `navfilter demo`."""


class _PlainFlags:
    """A flag takes no value, so its help shows none."""

    def get_params(self, ctx: Any) -> list[Any]:
        params: list[Any] = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Command(_PlainFlags, TyperCommand):
    pass


class _Group(_PlainFlags, TyperGroup):
    pass


def build() -> typer.Typer:
    """The application. A command is named after its function, less a trailing underscore."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        cls=_Group,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for command in COMMANDS:
        app.command(command.__name__.rstrip("_").replace("_", "-"), cls=_Command)(command)
    return app


def _one_line(error: Exception) -> str | None:
    """What to tell the user, or None if the fault is the program's own."""
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    if all(isinstance(getattr(error, name, None), str) for name in ("code", "message")):
        return str(error)
    return None


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 1 for bad input, 2 for bad usage."""
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may not have every letter
    try:
        status = build()(arguments, prog_name="navfilter", standalone_mode=False)
        sys.stdout.flush()
    except _USAGE_ERROR as error:
        complain(f"{error.format_message()} (see --help)")
        return 2
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        message = _one_line(error)
        if message is None:
            raise
        complain(message)
        return 1
    return status if isinstance(status, int) else 0
