"""The work of `identify` that needs no compiled code: searching, comparing and judging.

- `structure`: the kinds of plant and of disturbance, and the models that they stand for.
- `modes`, `whitening`: a plant's response and a disturbance's likelihood, in NumPy.
- `scan`: starting values, from all dead times at once.
- `separable`: a local fit of one structure, in which the gains are solved for directly.
- `candidates`: the best fit of each structure to one output, ranked.
- `choice`: one structure for all outputs.
- `dropouts`, `feedback`: what the log shows before any model.
- `identification`, `saving`: all that was found, as data that a fit keeps, and in a file.
- `output_checks`, `findings`: the warnings and the verdict.
- `report`: the lines that an engineer reads.

The final fit and its standard errors come from `linear.fit`'s own code, started here.
"""
