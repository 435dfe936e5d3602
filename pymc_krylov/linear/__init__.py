"""The linear Gaussian model: its solvers, their planner, and the posterior with its answers."""
