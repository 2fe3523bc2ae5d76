"""The adaptive integrator: an ODE and DDE solver with error control, stiffness switching and event location.

`solver.integrate` advances the drift over one step of the time grid. It runs on SIMD lanes, and each lane has
a time, a step size and a method of its own. Noise is the caller's affair (`kernels/located.py`).

    step      the interval of the time grid that one call covers, of length `span`
    attempt   one trial Runge–Kutta or Rosenbrock step within it, which is accepted or rejected
    guard     an event function, at whose zero an attempt must end
    switch    a guard at which the drift has a corner or a discontinuity; the second kind is a *jump*
    peak      the greatest size that a state or a guard has had, which gives it a scale in its own unit

`methods.Drift` holds the right-hand side and the workspace, and nearly every function takes it.

    solver.py     the loop: accept or reject, choose the next length and method, apply events
    methods.py   Dormand–Prince 5(4) and RODAS 4(3), the error norm, and Filippov's sliding motion
    guards.py     on which side of each switch a lane is, and where an attempt first crosses a guard
    history.py    the dense output of past attempts, from which delayed states are read
"""
