"""The global search: tempered populations that go from the prior to the posterior."""
