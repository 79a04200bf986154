"""What every layer needs and is not mathematics: input arrays, text, progress and storage."""
