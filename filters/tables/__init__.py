"""Epochs and estimates as columns of arrays, and their JSON forms."""
