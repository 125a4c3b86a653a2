"""Reports of adjustments and collocations, for people to read."""
