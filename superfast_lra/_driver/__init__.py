"""Steps the solvers that the planner chose, reviews their answers, saves checkpoints, and says why it stopped."""
