"""Markov chain Monte Carlo over a batched log density that may be noisy. Nothing here knows of filters or of MPI.

These are the objects to know:

- A `Target` (`walkers.py`) gives the log prior and a log-likelihood estimate for a batch of *positions*, which are
  the unknowns on an unbounded scale. A *walker* is a position with the estimate that it keeps until it moves.
- A `Mixture` (`mixture.py`) of Student-t's approximates the posterior, and shapes every proposal. `clustering.py`
  fits one to weighted points, and `spike_slab.py` extends it to spike-and-slab priors.
- A `Move` (`proposals.py`) is a proposal: random walk, independence, pCN, HMC, or birth and death. `try_move`
  (`metropolis.py`) accepts or rejects it, by pseudo-marginal Metropolis–Hastings.
- A `Chain` (`chain.py`) is one chain's whole state, and a `Tuning` (`tuning.py`) is what all chains share.

The caller calls `advance` (`advance.py`) on each group of chains, and at fixed iterations of the warm-up calls
`tuning.pool` on them all. `advance` has a step for each kind of chain: Metropolis–Hastings, SMC moves,
importance draws, or emcee's moves (`emcee_moves.py`).

Afterwards `convergence.py` judges the draws by the R-hat and ESS of `diagnostics.py`, and `weights.py` reweights
them. `tempering.py` has the schedule of a tempered SMC sampler, and `subset.py` finds small probabilities.

Stored files and the study's settings say "jump" for an independence move.
"""
