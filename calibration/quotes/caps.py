"""Prices, or flat volatilities, of inflation caps and floors."""

from typing import ClassVar

import numpy as np

from calibration.quotes.kind import QuoteKind
from jaxpricer import Product, YearOnYearCap, ZeroCouponCap


class CapQuotes(QuoteKind):
    types: ClassVar[tuple[str, ...]] = ("zc_cap", "zc_floor", "yoy_cap", "yoy_floor")
    strike_is_rate: ClassVar[bool] = True

    def products(self) -> list[tuple[np.ndarray, Product]]:
        quotes = self.quotes
        is_zero_coupon = np.char.startswith(quotes.type, "zc")
        is_cap = np.char.endswith(quotes.type, "cap")
        products: list[tuple[np.ndarray, Product]] = []
        if len(rows := np.flatnonzero(is_zero_coupon)):
            zero_coupon = ZeroCouponCap(
                strike=quotes.strike[rows], expiry=quotes.expiry[rows], start=quotes.start[rows], is_cap=is_cap[rows]
            )
            products.append((rows, zero_coupon))
        if len(rows := np.flatnonzero(~is_zero_coupon)):
            year_on_year = YearOnYearCap(
                strike=quotes.strike[rows],
                expiry=quotes.expiry[rows],
                start=quotes.start[rows],
                period=quotes.period[rows],
                is_cap=is_cap[rows],
            )
            products.append((rows, year_on_year))
        return products
