"""Installed as the top-level module `filters`, so that `import filters` gives `navfilter.filters`."""

from navfilter._alias import alias

alias(__name__, "navfilter.filters")
