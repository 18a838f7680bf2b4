"""Each solver takes a state and gives the next, and predicts what that costs. None judges its own answer."""
