"""Code generation: a model's steps and observation laws as Python source, for `bayesid.compiler` to compile.

A `Translation` (`translation.py`) turns the model's formulas into straight-line code. The other files wrap
its lines in functions of two families.

- Kernels for one parameter set, most of which hold a member of an ensemble in each lane. `generate.py` writes
  them, and `library.kernel_address` compiles each once and gives the address by which filters call it.
- Functions of one state, for filters that hold a parameter set in each lane and inline them (`pointwise.py`).

Euler, RK4 and splitting steps are written out in full. The other kinds of step have a file each.

    exact.py       a linear model's, which calls `compiler/exponential.py`
    located.py     one that calls the adaptive integrator
    stepwise.py    the loop over an ensemble around either of those
    callbacks.py   that of a model in Python code, which runs in NumPy behind the same signature
"""
