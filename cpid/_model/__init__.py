"""The problem as the paper states it: laws, priors, costs and the posterior recursion."""
