"""The optimality equation V = min(h, c (1 - pi_0) + T V), bounded from both sides.

`solve` is the way in. A `mesh` gives each bound a `proof`, which `verify` can check; docs/method.md
explains both. The `sampled` method gives a confidence bracket; see docs/sampled.md.
"""
