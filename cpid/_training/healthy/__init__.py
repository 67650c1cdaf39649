"""Choose each column's model of its healthy rows. choice.py is the way in."""
