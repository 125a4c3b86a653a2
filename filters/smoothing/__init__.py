"""Smoothing: a trace of the filter, and the backward passes over it."""
