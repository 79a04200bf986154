"""The one optimizer behind every ``tune_*`` design. `tuner` is the way in."""
