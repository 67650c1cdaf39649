"""The solver's compiled code. The folders beside this one decide what to compute with it."""
