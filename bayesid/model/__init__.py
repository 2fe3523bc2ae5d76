"""The state-space model as SymPy expressions, with its parameters and priors. Nothing here integrates or filters.

    dx = drift(x, t) dt + diffusion(x, t) dW        column ~ law(x, t)

These are the objects to know:

- `Parameters` (`parameters.py`) has the known values and a `Prior` (`priors.py`) for each unknown. It maps values to
  and from *positions*, the unbounded scale on which samplers work.
- `Model` (`equations.py`) has the equations, events and observation laws, and a `Stepping` (`stepping.py`) that says
  how to integrate them. It is immutable, and `build_model` (`build.py`) makes it from a study's tables.
- A `Law` (`notation/`) is a distribution whose arguments are formulas. That package parses all of a study's text.

Further notation is reduced to a plain `Model` where it can be, so that every filter has it:

- `structure.py` and `matrices.py`: mass, damping and stiffness matrices.
- `maps.py`: discrete time. `events.py`: state resets and bounds. `scope.py`: named formulas.
- `delays.py`: delays as further states. `augment.py`: unknown parameters as further states.
- `code.py`: dynamics that are code. `python.py` loads a Python function, and `python_files.py` and `python_values.py`
  find what it depends on.

A model of many states is a `StencilModel` (`stencils.py`), which `stencil_building.py` makes. `ramps.py` spreads its
jumps over a step.

A solver that gives whole responses is a `Program` (`program.py`). `program_building.py` makes a `Model` of the
observations around it, and `program_kinds.py` says what each kind is given. `fmu.py` and `fmu_building.py` read an FMU.

Other files analyse a model: `linear.py` finds whether it is linear, `switches.py` where it is not smooth,
`initial.py` the distribution of its first state, and `derived.py` the quantities that follow from its parameters.
"""
