"""Folder replays of real cards: their rows, size and speed."""
