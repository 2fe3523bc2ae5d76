import os
from pathlib import Path

from hypothesis import HealthCheck, settings

# The user's own kernel cache is left alone, and this one lasts from run to run.
os.environ.setdefault("BAYESID_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "kernels"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
