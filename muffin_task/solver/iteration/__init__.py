"""The paper's algorithm: the problem, one step, its sizes, and when to stop."""
