"""Compiled code for beliefs, likelihoods, random numbers and rules."""
