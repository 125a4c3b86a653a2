"""Fitting a model's noise to a whole file.

choice     what a model leaves out, chosen from the observations
search     the maximum of each candidate's likelihood
fit        the choice between the candidates, written as a model
    white      the exact maximum for white noise, with any dynamics and observations
"""
