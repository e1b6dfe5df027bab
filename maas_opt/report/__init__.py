"""Result folders, with their plots and their HTML report."""
