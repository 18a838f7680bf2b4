"""Steps the solvers that the planner chose, weighs the evidence, saves checkpoints, and says why it stopped."""
