"""Numerical integration of a model, dx = f(x, t) dt + G(x, t) dW, over the times of a record.

Four things follow one from another.

1. `choice.choose_stepping` picks the scheme and its first step, from the equations and from pilot paths
   (`pilot.py`). The likelihood refines that later; where there is none, `fine_steps.py` does.
2. A `TimeGrid` (`grid/`, made by `time_grids.py`) cuts a record into steps. For a parameter set it gives a
   `DiscretisedRecord`: a table with a row for each step, whose columns `layout.py` describes.
3. A *kernel* (`kernels/`) is the model's step as machine code, and reads that table.
4. `paths.Paths` drives a kernel with random increments (`noise.py`). Filters call the same kernels.

A *row* of a record is a time of measurement, and a *gap* is the time before it since the last. A *signal* is
a part of the equations that depends on time and on no state. A *kick* is a substep of noise alone.

    schemes.py    Euler–Maruyama, RK4 and splitting, which have fixed stages
    adaptive/     Dormand–Prince and RODAS, with events, sliding and delays
    resets.py     instantaneous changes of the state: timed events, kicks and bounds
    failures.py   why a path or a filter can end early

To see a path between a record's rows, `between_rows.py` adds further ones, and `extremes.py` finds its peaks.

The exact step of a linear model is in `compiler/exponential.py`.
"""
