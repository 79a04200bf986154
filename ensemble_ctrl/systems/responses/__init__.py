"""Members with dead time, and measured ones."""
