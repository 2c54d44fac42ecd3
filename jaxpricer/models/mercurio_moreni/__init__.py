"""Mercurio and Moreni's (2006) market model of forward price indices with a common variance."""

from jaxpricer.models.mercurio_moreni.model import MercurioMoreni
from jaxpricer.models.mercurio_moreni.parameters import Forwards, Libor

__all__ = ["Forwards", "Libor", "MercurioMoreni"]
