"""Surveyors' files, as the problems that `navfilter.adjustment` solves.

sheet -> network, points, problems    tables
gsi -> field_book                     Leica GSI
gama                                  gama-local XML
given                                 picks the reader, joins the points, and makes an error name its line
"""
