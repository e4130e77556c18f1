"""The energy left until the first cell reaches cut-off under this run's kind of load.

The limiting cell's discharge is simulated in steps of 1% of its capacity: see `descent`. Each step gives
energy at the mean cell's voltage, less the run's losses. In each of a set of scenarios, the cell meets one of
the run's recent peaks, from `loads`, at every step, and stops if that pulls it below cut-off: see `stopping`.
Together these give the distribution of the energy left, which `forecast` publishes.
"""
