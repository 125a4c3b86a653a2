"""A model and a track, made ready for compiled code."""
