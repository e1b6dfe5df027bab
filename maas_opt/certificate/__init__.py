"""Prove that a point is an equilibrium, refute it, or say why neither could be done."""

from maas_opt.certificate.records import Certificate, LeaderCheck, Standard, TrafficCheck, Verdict
from maas_opt.certificate.verdict import examine

__all__ = ["Certificate", "LeaderCheck", "Standard", "TrafficCheck", "Verdict", "examine"]
