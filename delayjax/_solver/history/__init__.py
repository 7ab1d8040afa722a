"""The solution so far, as a buffer of dense segments, and the look-ups of the past in it.

- `segment.py`, `buffer.py` and `tape.py` store it: one step, all steps, and the decisions behind
  them. `nodes.py` and `event_log.py` read single nodes and the firings of events from those.
- `lookup.py` is the interface for a kind of delay. `constant_delays.py`, `varying_delays.py`,
  `edges.py` and `noise.py` implement it, and `before_start.py` reads the model's history for them.
- `gather.py` collects what one step reads, and `context.py` makes the model's `ctx` of that.
- `sampling.py` reads the finished buffer at the output times.
"""
