"""Surveyors' files, as the problems that `navfilter.adjustment` solves.

sheet -> network, problems     tables
given                          picks the reader, and makes an error name its line
"""
