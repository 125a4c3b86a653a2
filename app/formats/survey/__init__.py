"""Surveyors' files: as the problems that `navfilter.adjustment` solves, and for monitoring.

sheet -> network, points, problems    tables, to be adjusted
      -> collocation                  or to be split into trend, signal and noise
gsi -> field_book                     Leica GSI
gama                                  gama-local XML
given                                 picks the reader, joins the points, and makes an error name its line
reference                             reference prisms, which correct the readings of the others
"""
