"""Compiled code that draws paths."""
