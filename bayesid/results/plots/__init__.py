"""The figures of every result. They are built without pyplot, so they need no screen and keep no global state.

Each function takes arrays and returns a `Picture`, which is a Matplotlib figure. `canvas.py` has that class and the
look that all share, and is the place to start. `draws.py` shows posterior draws, `series.py` things over time, and
`dynamics.py` a model's own behaviour and twin experiments.

A result imports its figure inside `plot()`, so that Matplotlib is loaded only when something is drawn.
"""
