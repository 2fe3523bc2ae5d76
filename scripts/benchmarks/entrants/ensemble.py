"""emcee from the prior to a given ESS, with the same settings for every problem."""

from collections.abc import Callable, Sequence

import emcee
import numpy as np

WALKERS, ROUND = 64, 50
HALF = WALKERS // 2  # emcee's batch; JAX would compile again for any other size
WANTED = 3000  # by emcee's estimate, which is more hopeful than the bulk ESS


def sample(
    log_likelihood: Callable[[np.ndarray], np.ndarray], means: Sequence[float], sds: Sequence[float]
) -> np.ndarray:
    """Draws by unknown, walker and step, under normal priors. The likelihood takes a point in each row."""

    def log_density(points: np.ndarray) -> np.ndarray:
        total = np.concatenate([log_likelihood(batch) for batch in points.reshape(-1, HALF, len(means))])
        total = total - (((points - means) / sds) ** 2).sum(axis=1) / 2
        return np.where(np.isfinite(total), total, -np.inf)

    random = np.random.default_rng()
    tries = random.normal(means, sds, (16 * WALKERS, len(means)))
    # With few unknowns, this move needs a third of the steps of differential evolution.
    sampler = emcee.EnsembleSampler(
        WALKERS, len(means), log_density, moves=emcee.moves.KDEMove(), vectorize=True
    )
    state = sampler.run_mcmc(tries[np.argsort(log_density(tries))[-WALKERS:]], ROUND)
    # Walkers that lag in a tail or on a false peak may never leave it, so the better half go on, in pairs.
    best = np.repeat(state.coords[np.argsort(state.log_prob)[HALF:]], 2, axis=0)
    state = sampler.run_mcmc(best + 0.1 * best.std(axis=0) * random.standard_normal(best.shape), ROUND)
    sampler.reset()
    while True:
        state = sampler.run_mcmc(state, ROUND)
        memory = sampler.get_autocorr_time(tol=0).max()
        if sampler.iteration >= WANTED / WALKERS * memory:
            return sampler.get_chain().T
