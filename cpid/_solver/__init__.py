"""The optimality equation V = min(h, c (1 - pi_0) + T V), bounded from both sides.

docs/method.md gives the proofs. `solve` is the way in.
"""
