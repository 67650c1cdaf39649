"""A monitor that is left running: its inputs, its state file, and where its events go."""
