"""The methods that choose a gain."""
