"""The reader of text tables. `text.py` is the way in."""
