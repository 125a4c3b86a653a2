"""Finding a fix, and deciding whether to take it."""
