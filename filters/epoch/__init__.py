"""One epoch of one filter: predict, test, update. It knows nothing of the epochs before and after."""
