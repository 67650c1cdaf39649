"""The problem: what is hidden, the laws of what is seen, and the form of a rule.

Start with `model`, which states the paper's equations.
"""
