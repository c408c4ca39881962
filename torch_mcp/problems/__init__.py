"""What users describe: each kind of problem, reduced to F, bounds and a guess."""
