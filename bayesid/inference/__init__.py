"""The choices before sampling. They rest on seeded measurements and counted costs, so they repeat exactly."""
