"""A user's own functions of the state.

machine    the instructions, and the compiled code that runs them and differentiates them
parser     from text to instructions
python     Python functions in the place of text
"""
