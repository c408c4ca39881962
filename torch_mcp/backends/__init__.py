"""Ways to hold the solver's workspace and perform its verbs."""
