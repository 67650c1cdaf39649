"""Models of one column that are learnt from healthy rows, for changes that the user states."""
