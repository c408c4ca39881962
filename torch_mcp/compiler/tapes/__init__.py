"""From graphs to tapes: expressions, their derivatives, and the programs that compute both."""
