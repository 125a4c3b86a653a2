"""The largest models and epochs."""

MAX_STATES = 256
MAX_OBSERVATIONS = 256  # in one epoch
MAX_BEACONS = 1000
MAX_ZONES = 256
MAX_CORNERS = 10_000  # of all zones together
MAX_NAME = 100  # characters
MAX_LENGTH = 1e12  # metres, for coordinates and measured lengths
