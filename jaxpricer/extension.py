"""What the `calibration` package uses beyond the export list.

The two ship together, so these names may change with any release. Programs should use `jaxpricer` alone.
"""

from typing import Any

import numpy as np

from jaxpricer.atomic import atomic_path, write_text
from jaxpricer.compiled import Work, compiled
from jaxpricer.engines.settings import check_count
from jaxpricer.errors import unknown
from jaxpricer.files.model_file import load_completed
from jaxpricer.files.reader import read_table
from jaxpricer.files.table import Reading, Table, key
from jaxpricer.files.trades import SYNONYMS, TYPES, load_trades, type_codes
from jaxpricer.files.writer import write_table
from jaxpricer.market.fx_delta import DeltaConventions, Expiry
from jaxpricer.models.model import Model
from jaxpricer.models.names import described, replaced, resolve
from jaxpricer.node import NON_NEGATIVE, POSITIVE, Range, Values, as_numbers, knots_of, value_at
from jaxpricer.products.product import Product
from jaxpricer.verbs.implied import evaluate_with_vol, fitted_vols, vol_of_price
from jaxpricer.verbs.layout import Sizes, arrange
from jaxpricer.verbs.methods import Method, ladder, simulation


def correlation_room(model: Model) -> Any:
    """Numbers that are all positive while the correlations can hold together, and smooth in them."""
    return model._room()


def forwards(model: Model, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forward index and the discount factor, with no compilation."""
    return model._spot * np.exp(model._log_growth(times)), np.exp(model.domestic._log_discount(times))


__all__ = [
    "NON_NEGATIVE",
    "POSITIVE",
    "SYNONYMS",
    "TYPES",
    "DeltaConventions",
    "Expiry",
    "Method",
    "Model",
    "Product",
    "Range",
    "Reading",
    "Sizes",
    "Table",
    "Values",
    "Work",
    "arrange",
    "as_numbers",
    "atomic_path",
    "check_count",
    "compiled",
    "correlation_room",
    "described",
    "evaluate_with_vol",
    "fitted_vols",
    "forwards",
    "key",
    "knots_of",
    "ladder",
    "load_completed",
    "load_trades",
    "read_table",
    "replaced",
    "resolve",
    "simulation",
    "type_codes",
    "unknown",
    "value_at",
    "vol_of_price",
    "write_table",
    "write_text",
]
