"""From the user's model to flat arrays and traced functions, with the checks of input.

`flatten.flatten_model` does it, and its result is described in `flat`. On the way it uses:

- `settings`, `edges`, `events` and `noise`, to read the parts of a model;
- `layout` and `tolerances`, to lay out the state and what is shaped like it as vectors;
- `tracer` and `system`, to trace the methods;
- `thresholds` and `history_jumps`, for the jumps that nobody declared;
- `model_errors`, to explain mistakes in the model.

`checks` has the checks of numbers, which run inside the compiled solve.
"""
