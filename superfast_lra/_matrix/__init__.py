"""What M is: a recipe, what reading has taught about it, and the one way from a source to its blocks."""
