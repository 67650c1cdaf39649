"""The online procedure: update the belief with each observation, and apply the rule."""
