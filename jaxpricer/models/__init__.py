"""The models: their parameters, their transforms and their simulated steps."""

from jaxpricer.models import cross_asset, hybrid, mercurio_moreni  # noqa: F401  (defining a model makes it known to files)
from jaxpricer.models.dynamics import Dynamics, Observation
from jaxpricer.models.model import Model
from jaxpricer.models.names import Parameter, describe_parameters, resolve_names, with_unchecked_parameters

__all__ = [
    "Dynamics",
    "Model",
    "Observation",
    "Parameter",
    "describe_parameters",
    "resolve_names",
    "with_unchecked_parameters",
]
