"""The optimality equation V = min(h, c (1 - pi_0) + T V), bounded from both sides.

`solve` is the way in. Each bound comes with a `proof`, which `verify` can check. docs/method.md
explains both.
"""
