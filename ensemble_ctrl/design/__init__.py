"""Gains that come from equations: Riccati, LMI and finite horizon."""
