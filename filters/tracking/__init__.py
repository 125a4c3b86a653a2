"""The decisions around the epochs of one track: when it runs, when it is lost, and which sources fail."""
