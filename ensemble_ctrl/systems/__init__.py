"""The way to and from python-control objects, with their signal names and time bases."""
