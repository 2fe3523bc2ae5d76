"""A small compiler: from a subset of Python, and from SymPy expressions, to SIMD machine code by way of LLVM.

There are three things to know.

- *Compiled code* is a Python function with a decorator from `functions.py`. It is compiled when first called, and its
  machine code is kept on disk (`cache.py`).
- *Lanes* (`lanes.py`) are a SIMD vector of the same quantity for several members of an ensemble, or for several
  parameter sets. Code reads as if for one number, and chooses by `where` in place of branching.
- A `Program` (`program.py`) turns expressions into straight-line source. It shares common subexpressions, hoists
  loop invariants, and differentiates in forward mode. `integrate/kernels` wraps its lines in loops, `linking.py`
  makes compiled code of that, and other compiled code calls such a *kernel* by address (`calling.py`).

These do the compiling, in this order.

    frontend.py      evaluates a function's syntax tree, on values that write instructions
    values.py        those values, their types, and arrays; `standard.py` has Python's own functions for them
    joins.py         the places where branches and loops meet
    assembly.py      the text of LLVM's IR
    machine.py       has LLVM optimise it, and loads the machine code
    entry.py         unpacks the arguments of a call from Python

The rest is the library that compiled code calls. It cannot allocate, so callers pass it workspace.

    runtime.py       the names that generated source may use
    elementary.py    exp, log, sin and the like, on lanes
    special.py       SciPy's special functions, and the quantile of a count
    random.py        random words and standard normals
    matrices.py      products of small dense matrices
    factors.py       the Kalman filter's prediction and update, in L D Lᵀ form
    exponential.py   the exact discretisation of a linear SDE
"""
