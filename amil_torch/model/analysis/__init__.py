"""Watches the user's code, to learn what may be assumed of it."""
