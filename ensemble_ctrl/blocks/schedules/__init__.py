"""Blocks whose parameters follow measured ones."""
