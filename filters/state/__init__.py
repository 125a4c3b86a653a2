"""The fold: a memory and some epochs give a new memory and estimates. Late epochs, and checkpoints."""
