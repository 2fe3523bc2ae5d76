"""The log-likelihood of a study: every approximation of it, behind one interface.

A filter gives the likelihood of a record as a product of one-step forecasts. It is exact only for a linear Gaussian
model or one without noise, and the steps between the rows are approximate too. So a study has many likelihoods, and
these are the objects to know:

- A `Spec` (`spec.py`) is a plain value that names one of them: the filter, its members, the steps, the quadrature.
- `build(study, spec)` (`interface.py`) gives its `Likelihood`: the values of a batch of parameter sets, each row's
  terms, the counted cost (`cost.py`), and the specs that are finer.
- `choice.py` offers the filters that suit a study, by the part that each can play, such as surrogate or fallback.

That is all that the packages above may ask. Which spec a run takes is decided in `inference/refinement`.

Below the interface, the `Builder` (`builder.py`) compiles and keeps what a spec needs. It evaluates a batch
(`batches.py`) with a parameter set in each vector lane (`in_lanes.py`) or one after another (`sequential.py`), by one
of the `filters`. A set's value never depends on its neighbours. `specimens` integrates out the unknowns that each
record has of its own, and `tracking.py` runs a filter over the states and the unknowns together. Where the model is
a program, `responses.py` gives the likelihood of any response, and a spec holds the `emulator.py` that supplies them.
"""
