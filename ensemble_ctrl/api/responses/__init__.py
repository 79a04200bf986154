"""Families in which a member has dead time or is measured."""
