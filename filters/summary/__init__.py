"""How a run went, and what is to blame if it went badly."""
