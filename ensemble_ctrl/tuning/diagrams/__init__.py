"""Tune a block diagram: check it, scale it, find starts, and search. See `goal_search`."""
