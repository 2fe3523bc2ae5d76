"""Tasks that run a model without measurements.

- `simulate.py` makes a synthetic record. Start here: the other tasks that simulate use its helpers. A *frame* there
  is a record that gives the times and the inputs, and whose observed columns are to be filled in.
- `portrait.py` follows one long path, for a phase portrait and a Poincaré map.
- `density.py` follows very many paths, for the density of the state as it spreads.
"""
