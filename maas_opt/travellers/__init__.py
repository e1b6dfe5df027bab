"""The perturbed utility Markovian choice model (PUMCM), in torch and float64."""

from maas_opt.travellers.patterns import DivergenceError
from maas_opt.travellers.perturbations import Perturbation, Shannon, Tsallis

__all__ = ["DivergenceError", "Perturbation", "Shannon", "Tsallis"]
