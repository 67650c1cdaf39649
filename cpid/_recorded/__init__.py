"""Sweeps on recordings: training on them, replaying rules, and what that shows."""
