"""What risk and reports need of a fit in two stages."""

from typing import NamedTuple

from calibration.fitting.leverage.descent import Descent
from calibration.fitting.leverage.smiles import Smiles
from calibration.fitting.result import Fit
from jaxpricer.engines import Method


class LeverageSolution(NamedTuple):
    first: Fit | None
    mixing: float
    descent: Descent
    smiles: Smiles

    @property
    def method(self) -> Method:
        return "auto"
