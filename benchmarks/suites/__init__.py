"""Each suite is a module whose `run` takes its config and yields tables."""
