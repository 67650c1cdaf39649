"""Where V is computed: a mesh of beliefs, a mesh of likelihoods, and their refinement."""
