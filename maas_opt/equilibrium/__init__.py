"""The coordinator: the game in arrays, and the methods that solve it."""
