"""`export`: a replay's outputs with a column for each cell and sensor, for other tools."""
