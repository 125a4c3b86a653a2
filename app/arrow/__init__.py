"""Binary frames: Arrow IPC streams of epochs in, and of estimates out.

The streams are read and written here because polars aborts its process on some damaged ones, and because the
serving process has no other need of a data frame library.

reading, writing -> flatbuffers    the IPC format, for flat columns and lists of numbers
epochs, answers                    what the columns mean
"""
