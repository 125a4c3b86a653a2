"""The short name of `navfilter.filters.adjustment`."""

from typing import TYPE_CHECKING

from navfilter._alias import alias

if TYPE_CHECKING:
    from navfilter.filters.adjustment import *  # noqa: F403

alias(__name__, "navfilter.filters.adjustment")
