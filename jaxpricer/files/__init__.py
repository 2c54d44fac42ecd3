"""Model files, trades and results. `tables` has the readers and writers that know nothing of finance."""

from jaxpricer.files.dated_cells import dated_cells
from jaxpricer.files.model_file import load_completed, model_text
from jaxpricer.files.trade_columns import SYNONYMS, trade_types
from jaxpricer.files.trades import load_trades

__all__ = ["SYNONYMS", "dated_cells", "load_completed", "load_trades", "model_text", "trade_types"]
