import os
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from hypothesis.internal.constants_ast import Constants

# The user's own kernel cache is left alone, and this one lasts from run to run.
os.environ.setdefault("BAYESID_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "kernels"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("random", settings.get_profile("seeded"), derandomize=False, max_examples=1500)
settings.load_profile("seeded")

# Hypothesis also draws the numbers that it finds in whichever of our modules are loaded. Its examples would then
# depend on the tests that ran before, and it has no setting against that.
assert providers._get_local_constants
providers._get_local_constants = Constants
