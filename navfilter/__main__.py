"""`python -m navfilter` is the `navfilter` command."""

from navfilter.app.cli import main

raise SystemExit(main())
