"""Paths drawn from a model: hidden states, observations, and the beliefs that follow them."""
