"""A controller as it runs on a plant: with limits, anti-windup and bumpless transfer."""
