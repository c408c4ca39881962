"""The step rules, which say how the interior point loop moves."""
