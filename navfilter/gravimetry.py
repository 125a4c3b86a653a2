"""The short name of `navfilter.filters.gravimetry`."""

from typing import TYPE_CHECKING

from navfilter._alias import alias

if TYPE_CHECKING:
    from navfilter.filters.gravimetry import *  # noqa: F403

alias(__name__, "navfilter.filters.gravimetry")
