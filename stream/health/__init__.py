"""Pack-level answers: limits, energy, the finish, weak cells and alarms.

`assessor` is the entry point. It runs two loops:

- `fast_loop`, a kernel, on every tick: `cell_model`, `totals`, `extremes`, `load`, `alarms`, `laps` and
  `limits`.
- `slow_loop`, in Python, every few seconds: `energy`, `thermal`, `pace`, `finish`, `outlook`, `advice` and
  `findings`.

`checkpoint` takes back a false current.
`events`, `drawn`, `summary` and `verdict` report what the loops have found.
"""
