"""Mercurio and Moreni's (2006) market model of forward price indices with a common variance."""

from jaxpricer.models.mercurio_moreni.model import Forwards, Libor, MercurioMoreni

__all__ = ["Forwards", "Libor", "MercurioMoreni"]
