"""Extended dynamic mode decomposition, its spectrum, and the filters that run on it."""

from jaxse.filters.koopman.dictionaries import Dictionary, Gaussian, Kernel, Polynomial, ThinPlate
from jaxse.filters.koopman.edmd import Observer, fit_observer
from jaxse.filters.koopman.kalman import KoopmanKalman
from jaxse.filters.koopman.modes import Spectrum, block_form, spectrum
from jaxse.filters.koopman.particle import KoopmanParticle

__all__ = [
    "Dictionary",
    "Gaussian",
    "Kernel",
    "KoopmanKalman",
    "KoopmanParticle",
    "Observer",
    "Polynomial",
    "Spectrum",
    "ThinPlate",
    "block_form",
    "fit_observer",
    "spectrum",
]
