"""Carrying an ensemble of a `StencilModel` from row to row.

Members are advanced a *pack* at a time, with a member in each SIMD lane. Their noise is a function of the seed, the
step and the pack alone, so any process can advance any members, in any order, and get the same numbers.

    loops.py      compiles each stencil to a loop over its cells
    noise.py      the Wiener increments
    steps.py      the compiled schemes: Euler's, RK4, and the implicit midpoint rule for stiff equations
    matrices.py   the sparse Jacobian, its LU factors, and the exponential of a linear model
    linear.py     the exact motion of a linear model, by that exponential
    paths.py      the ensemble, which also steps Python code, and shares its members among processes
    tiles.py      cuts a long model into parts that fit the cache
    pulses.py     finds short loads at which no step ends
    choice.py     chooses the scheme and the first step
"""
