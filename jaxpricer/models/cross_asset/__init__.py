"""Several currencies and indices in one model."""

from jaxpricer.models.cross_asset.model import CrossAsset, TradeView, require_one_index
from jaxpricer.models.cross_asset.parameters import Index

__all__ = ["CrossAsset", "Index", "TradeView", "require_one_index"]
