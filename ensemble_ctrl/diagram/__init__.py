"""Block diagrams: a plant and blocks that are joined by the names of their signals."""
