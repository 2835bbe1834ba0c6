"""From what a user passes as `method` to a law and its planner."""
