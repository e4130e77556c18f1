"""`plan`: the power cap for a race, from a test day's laps and the learned pack."""
