"""The marginal likelihood of a hierarchical model, in which each record (a specimen) has unknowns of its own.

Given the shared unknowns the records are independent, so the likelihood of those is a product of small
integrals, one for each record. Everything above sees only that product, in which a funnel has no place.

Start with `MarginalBatch` (`marginal.py`), a `Batch` that finds each integral in three steps:

1. `Sketches` (`sketches.py`) say where to look. They are a few Gaussians for each record, fitted once by tempered SMC.
2. `find_peaks` (`peaks.py`) ascends from there by Newton's method, and gives Laplace's approximation at each of the
   integrand's modes, as `Peaks`.
3. `refined` (`quadrature.py`) integrates around each peak by adaptive Gauss–Hermite quadrature.

All three use a likelihood without noise. Where the filter is noisy, its surrogate places the nodes, and the filter's
own estimates are summed over them. A higher *quadrature level* makes each step more thorough, which is how the
result is tested. `policy.py` has the thresholds.
"""
