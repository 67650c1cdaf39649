"""From labelled data to a problem."""
