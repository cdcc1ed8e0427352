"""From file formats to tables, to recordings, to episodes. `reader.py` leads through it."""
