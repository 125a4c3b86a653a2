"""Errors that are not white, and learning the noise. docs/noise.md describes the model and the method.

structs    what compiled code holds
errors     the error of one reading, and the pool of states for errors that last
hidden     errors that the data cannot show, carried in the covariance
lanes      small filters side by side, which give the likelihood and its derivatives
scoring    how one candidate learns its values
learning   the choice between the candidates
weighing   the routine that the loop calls before an epoch
fixes      the errors as a fix takes them
setup      all of that, from a model
"""
