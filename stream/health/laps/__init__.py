"""Laps: finding them, and keeping them.

- `timer` runs in the fast loop. It follows the car, with `gps` and `trail`, and calls for Python when needed.
- `counter` then closes the lap and enters it in the `table`. `survey` places a gate where none is set.
- `summary` reports, and `sentences` words the events and the summary.
"""
