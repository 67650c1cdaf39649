"""Monte Carlo: draw theta, mu and X from their true laws, and run rules on them."""
