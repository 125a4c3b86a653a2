"""Installed as the top-level module `app`, so that `import app` gives `navfilter.app`."""

from navfilter._alias import alias

alias(__name__, "navfilter.app")
