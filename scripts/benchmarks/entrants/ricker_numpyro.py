"""The Ricker map: NumPyro's NUTS over the parameter and all the states, so with no filter."""

import secrets
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import ImproperUniform, Normal, Poisson, constraints
from numpyro.infer import MCMC, NUTS, init_to_value

DRAWS = 6000  # a head start: trials showed that these are enough


def model(counts: np.ndarray) -> None:
    growth = numpyro.sample("growth", Normal(3.5, 1))
    x = numpyro.sample("x", ImproperUniform(constraints.real, (), counts.shape))
    before = jnp.append(np.log(7), x[:-1])
    numpyro.factor("steps", Normal(growth + before - jnp.exp(before), 0.3).log_prob(x).sum())
    numpyro.sample("y", Poisson(10 * jnp.exp(x)), obs=counts)


if __name__ == "__main__":
    counts = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=1)
    kernel = NUTS(model, init_strategy=init_to_value(values={"x": np.log((counts + 0.5) / 10)}))
    chain = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.key(secrets.randbits(31)), counts)
    np.savez(sys.argv[2], growth=chain.get_samples(group_by_chain=True)["growth"])
