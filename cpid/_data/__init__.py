"""Users' data files, read as people and spreadsheets save them."""
