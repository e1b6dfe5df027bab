"""The leaders as Pyomo blocks, and the arrays that their expressions compile to."""
