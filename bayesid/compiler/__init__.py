"""A small compiler: from SymPy expressions to SIMD machine code, by way of Numba and LLVM.

There are three things to know.

- *Lanes* (`lanes.py`) are a SIMD vector of the same quantity for several members of an ensemble, or for several
  parameter sets. Code reads as if for one number, and chooses by `where` in place of branching.
- A `Program` (`program.py`) turns expressions into straight-line code. It shares common subexpressions, hoists
  loop invariants, and differentiates in forward mode. `integrate/kernels` wraps its lines in loops.
- A *kernel* is such generated source once it is compiled. `linking.py` defines and links it, `cache.py` keeps
  its machine code on disk, and other compiled code calls it by address (`calling.py`).

The rest is the library that compiled code calls. It cannot allocate, so callers pass it workspace.

    runtime.py       the names that generated source may use
    elementary.py    exp, log, sin and the like, on lanes
    special.py       SciPy's special functions, and the quantile of a count
    random.py        random words and standard normals
    matrices.py      products of small dense matrices
    factors.py       the Kalman filter's prediction and update, in L D Lᵀ form
    exponential.py   the exact discretisation of a linear SDE
"""
