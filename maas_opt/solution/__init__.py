"""Solve a model and certify it, and keep the result in tables that name everything."""
