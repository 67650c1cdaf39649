"""Sets of planes: their lower envelope, their facets, and backing them up exactly."""
