"""Questions about an ensemble, or about a given gain on it."""
