"""Replaying a rule on recorded rows."""
