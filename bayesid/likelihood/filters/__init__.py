"""Bayesian filters, one to a file. Each gives the log-likelihood of a record under one parameter set.

A `Filter` (`base.py`) carries a *belief*, the distribution of the state given the rows so far. It forecasts that to
each row and then analyses the row, in compiled code that calls the model's kernels by address, and notes each row's
term in a `Trace`. Read `base.py` and then `enkf.py`, which follows the textbook. There are two families:

- A `GaussianFilter` (`gaussian.py`) keeps a mean and a covariance: the EKF (`ekf.py`) and the UKF (`ukf.py`).
  `sequential.py`, one folder up, puts another in the EKF's place where the step has no symbolic Jacobian
  (`differenced.py`), or is the exact step of a linear model (`kalman.py`, and `steady.py` for a large one).
- An `EnsembleFilter` (`ensemble.py`) keeps members that each follow the model: the EnKF (`enkf.py`), and the
  bootstrap (`pf.py`), guided (`guided.py`) and KDE (`kde_pf.py`) particle filters, which resample by `weights.py`.
  The guided filter's proposals come from `twisting.py`, over the linear model of `linearisation.py`. A model without
  noise is a particle filter with one particle (`trajectory.py`).

`smoothing.py` smooths the moments of a filter, and `policy.py` has the thresholds.

A *row* is one time of a record, and a *column* one measured quantity. An observation's *centre* and *spread* are the
mean and sd of its nearest Gaussian; arrays named `sensed` hold them. A *source* is one independent process noise. A
*cause* is a code from `integrate/failures.py`, or zero if all is well.
"""
