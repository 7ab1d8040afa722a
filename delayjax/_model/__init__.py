"""What a user writes a model with: `Model`, `Signal`, `Event` and `Edges`.

`fields` turns a model's numbers into parameters, `free` resolves the names of those to fit, and
`parameter_vector` lays them out for an optimiser.
"""
