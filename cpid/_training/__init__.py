"""From recorded rows to a solved rule that keeps a promised run length."""
