"""What a sweep is asked to do: its spec, its grid, and the variables that it stores."""
