"""The web sink: the live page."""
