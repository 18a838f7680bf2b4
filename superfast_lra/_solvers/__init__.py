"""The solvers. Each keeps its cost, its state, its steps and its evidence together, behind `protocol.Solver`."""
