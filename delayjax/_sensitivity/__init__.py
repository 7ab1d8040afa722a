"""Hand-written sensitivity systems, which cross-check autodiff.

`docs/gradients.md` has their equations. Both work on a `parametric.ParametricProblem`.

- `forward` integrates the system of `forward_equations`, which `forward_events` extends to events.
- `adjoint` integrates that of `costate` backward along a `trajectory`, and `costate_events` extends
  it to events.
- `crossing` has what both need to know of an event.
- `routes` runs these and autodiff on a model, and `check` compares them all with `differences`.
"""
