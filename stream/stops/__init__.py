"""The car's own states and faults, and what came before each stop.

`memory`, `signals`, `battery` and `kernel` follow the readings. `events` tells of their changes, `story` puts
a stop's evidence in order, and `wording` writes it. `watch` is the stage that the pipeline calls.
"""
