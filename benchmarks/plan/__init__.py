"""How good `packlens plan` is: on simulated cars, on a real endurance, and its time."""
