"""The ways to solve the system. Each file has an `offer`, which the planner lists."""
