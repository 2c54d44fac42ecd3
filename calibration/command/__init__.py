"""The commands that need `calibration`. They import what they need when they run, so that `--help` is quick."""

from calibration.command.calibrate import calibrate
from calibration.command.curves import curves
from calibration.command.explain import explain
from calibration.command.exposure_risk import exposure_risk

__all__ = ["calibrate", "curves", "explain", "exposure_risk"]
