"""Certified equilibria of Mobility-as-a-Service markets."""
