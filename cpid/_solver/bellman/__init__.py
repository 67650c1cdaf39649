"""The optimality equation on one mesh, solved from below and from above."""
