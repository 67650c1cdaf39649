"""What `cpid.plot` offers. It only reads solutions and datasets."""
