"""A table of trades as it reads on a later day, and the cash that they have paid by then."""

from __future__ import annotations

import dataclasses
import datetime

import numpy as np
import polars as pl

from jaxpricer import Model, Product
from jaxpricer.core import Role, fields_of
from jaxpricer.engines import Book
from jaxpricer.engines.gaussian.run import RateBook
from jaxpricer.engines.gaussian.valuation import value_options
from jaxpricer.files.tables import Table, unique_names
from jaxpricer.files.trade_book import Trades
from jaxpricer.files.trade_columns import SYNONYMS, trade_types
from jaxpricer.market import dates
from jaxpricer.products import Contract, Dated, Payoff, RateProduct
from jaxpricer.products.barriers import BarrierContract
from jaxpricer.products.dated import conventions_for
from jaxpricer.products.dated.contracts import LENGTHS
from jaxpricer.products.dated.fixings import History
from jaxpricer.products.dated.resolved import ResolvedContract
from jaxpricer.products.exercisable import RightToEnterASwap

_INSTANT = 1e-9


class Ageing:
    """From the day of `model` to one that is `elapsed` years later. Years and tenors count from the first."""

    def __init__(self, model: Model, trades: Trades, elapsed: float) -> None:
        self.model = model
        self.trades = trades
        self.elapsed = elapsed
        table = trades.table
        self.refusals: dict[int, str] = {}
        kinds = list(Product.by_trade_type.values())
        self.kinds = [kinds[place] for place in trade_types(table, table.require("type", SYNONYMS["type"]))]
        self.has_comma = table.settled_reading(term.column for term in trades.terms.values()).decimal == ","
        self.cells: dict[str, list[str]] = {}
        self.rate_payments = np.zeros(len(table))
        self.has_ended = np.zeros(len(table), bool)
        if elapsed:
            self._move_times()
            for rows, product in trades.products:
                if isinstance(product, RateProduct):
                    self._age_rate_options(rows, product)
                elif not isinstance(product, Contract):
                    self._age_legs(rows, product)

    @property
    def table(self) -> Table:
        table = self.trades.table
        header = list(table.header)
        columns = list(table.frame.get_columns())
        for name, cells in self.cells.items():
            if name not in self.trades.terms:
                header.append(name)
                columns.append(pl.Series(cells))
            else:
                header[self.trades.terms[name].column] = name
                columns[self.trades.terms[name].column] = pl.Series(cells)
        frame = pl.DataFrame(dict(zip(unique_names(header), columns, strict=True)))
        return dataclasses.replace(table, frame=frame, header=header, stored=None)

    def leg_payments(self, levels: History) -> np.ndarray:
        """Those of the trades that are no contracts, from the index's fixings as they stand on the later day."""
        paid = self.rate_payments.copy()
        for rows, product in self.trades.products if self.elapsed else ():
            if isinstance(product, Contract | RateProduct) or product.payoff is Payoff.PATH:
                continue
            book = Book.of(product)
            legs = book.legs
            spot = float(self.model.spot_or_one)
            index = np.where(legs.expiry > _INSTANT, levels.at(np.asarray(legs.expiry) - self.elapsed), spot)
            reference = spot if legs.base is None else np.asarray(legs.base)
            if legs.start is not None:
                reference = np.where(legs.start > 0, levels.at(np.asarray(legs.start) - self.elapsed), reference)
            gain = legs.sign * (index / reference - legs.strike)
            amounts = {Payoff.OPTION: np.maximum(gain, 0), Payoff.DIGITAL: np.heaviside(gain, legs.sign > 0)}
            amount = legs.weight * amounts.get(book.payoff, gain) * reference**book.tilt
            paid[rows] = book.total(np.where(self._is_paid(book) & (legs.weight != 0), amount, 0.0))  # type: ignore[arg-type]
        return paid

    def _is_paid(self, book: Book) -> np.ndarray:
        """An FX option's cash is counted on its expiry, after which it cannot be booked."""
        legs = book.legs
        paid_at = legs.expiry if legs.payment is None or legs.spot_date is not None else legs.payment
        return np.asarray(paid_at <= self.elapsed + _INSTANT)

    def _text(self, value: float) -> str:
        if np.isnan(value):
            return ""
        return f"{value:.15f}".replace(".", "," if self.has_comma else ".")

    def _refuse(self, rows: np.ndarray | list[int], reason: str) -> None:
        for row in rows:
            self.refusals.setdefault(int(row), reason)

    def _move_times(self) -> None:
        table = self.trades.table
        today = self.model.valuation_date
        assert today is not None
        # A trade that was booked in plain years keeps them: a start would put its schedule on other days.
        is_plain = np.zeros(len(table), bool)
        for rows, product in self.trades.products:
            is_plain[rows] = type(product) is self.kinds[rows[0]]
        is_date = {}
        for name, term in self.trades.terms.items():
            if term.field.role is not Role.TIME or name in LENGTHS:
                continue
            years = term.parsed.values
            # A date is the one cell whose years change with the day from which they are counted.
            from_tomorrow = table.times(term.column, today + datetime.timedelta(1)).values
            is_date[name] = ~is_plain & (abs(from_tomorrow - years) > _INSTANT)
            self.cells[name] = [self._text(round(each - self.elapsed, 13)) for each in years]
            for row in np.flatnonzero(is_date[name]).tolist():
                self.cells[name][row] = str(today + datetime.timedelta(round(years[row] * dates.DAYS_IN_A_YEAR)))
            for row, cell in enumerate(table.text(term.column)):
                if dates.parse_tenor(cell) is not None and conventions_for(self.model, self.kinds[row]):
                    self._refuse([row], f"under conventions the {name} {cell} is another date each day; give the date")
        if (column := table.find(["dates"])) is not None:
            for row, cell in enumerate(table.text(column)):
                if not all(dates.parse_date(word, "dmy") or dates.parse_date(word, "mdy") for word in cell.split()):
                    self._refuse([row], "its dates must be days of the calendar, to be the same on both days")
        starts = self.cells.setdefault("start", [""] * len(table))
        for row, kind in enumerate(self.kinds):
            is_contract = issubclass(kind, Contract) and not issubclass(kind, RightToEnterASwap)
            if starts[row] or not (is_contract or any(field.name == "start" for field in fields_of(kind))):
                continue
            is_dated = "expiry" in is_date and is_date["expiry"][row]
            starts[row] = str(today) if is_dated else self._text(-self.elapsed)
            if is_dated and not is_contract and conventions_for(self.model, kind):
                self._refuse([row], "under conventions a trade without a start begins anew each day; give its start")

    def _term(self, name: str) -> list[str]:
        term = self.trades.terms.get(name)
        values = np.full(len(self.kinds), np.nan) if term is None else term.parsed.values
        return self.cells.setdefault(name, list(map(self._text, values)))

    def _age_legs(self, rows: np.ndarray, product: Product) -> None:
        if product.payoff is Payoff.PATH:
            self._refuse(rows, "it cannot be booked once it has begun")
            return
        book = Book.of(product)
        self.has_ended[rows] = (self._is_paid(book) | (book.legs.weight == 0)).reshape(book.shape).all(-1)
        if not isinstance(product, Dated):
            return
        if book.legs.start is not None:
            begins = (book.legs.start > 0) & (book.legs.start <= self.elapsed + _INSTANT) & (book.legs.weight != 0)
            for row in rows[np.asarray(begins).reshape(book.shape).any(-1)]:
                self._term("base")[row] = ""  # the earlier period's
        elif product.base is not None:
            # One that defaulted to the first day's spot must not follow the spot.
            for row, base in zip(rows, np.broadcast_to(product.base, rows.shape), strict=True):
                self._term("base")[row] = self._text(base)

    def _age_rate_options(self, rows: np.ndarray, product: RateProduct) -> None:
        """A period that is fixed on the first day has that day's forward rate."""
        book = RateBook.of(product, self.model)
        options = book.options
        found = book.run(value_options, self.model, None)
        is_used = np.asarray(options.notional != 0)
        ends = np.asarray(options.dates)[:, -1]
        is_paid = is_used & (ends <= self.elapsed + _INSTANT)
        # A swap's periods have no expiry.
        fixed_at = np.where(options.expiry == 0, np.asarray(options.dates)[:, 0], options.expiry)

        def any_of(flags: np.ndarray) -> np.ndarray:
            return np.asarray(np.reshape(flags, book.shape).any(-1))

        inner = np.where(np.asarray(options.accruals) > 0, np.asarray(options.dates)[:, 1:], np.inf).min(1)
        if options.floating is not None:
            floating = np.asarray(options.floating)
            inner = np.minimum(inner, np.where(floating[..., 1] > floating[..., 0], floating[..., 2], np.inf).min(1))
        is_unknown = (is_used & ~is_paid & (inner <= self.elapsed + _INSTANT)) | (is_paid & (fixed_at > 0))
        self._refuse(rows[any_of(is_unknown)], "it pays between the two days an amount that cannot be told apart")
        amounts = np.where(is_paid, found.value / np.exp(self.model.domestic.log_discount(ends)), 0.0)
        self.rate_payments[rows] = book.total(amounts)  # type: ignore[arg-type]
        self.has_ended[rows] = ~any_of(is_used & ~is_paid)
        is_fixed_today = (fixed_at == 0) & ((np.asarray(options.accruals) > 0).sum(1) == 1)
        rates = np.where(is_fixed_today, found.swap_rate, np.nan)
        # A cap that has begun must give a fixing, though a caplet that is fixed on the later day does not use it.
        rates[(np.asarray(options.sign) != 0) & (abs(fixed_at - self.elapsed) <= _INSTANT)] = 0.0
        unpaid_ends = np.where(is_used & ~is_paid, ends, np.inf)
        self._age_fixings(rows, unpaid_ends.reshape(book.shape), rates.reshape(book.shape), any_of(is_paid))

    def _age_fixings(self, rows: np.ndarray, ends: np.ndarray, rates: np.ndarray, has_paid: np.ndarray) -> None:
        """A trade's `fixing` is that of its first unpaid period, so it must not outlive that period."""
        is_running = ends == ends.min(-1, keepdims=True)
        running_rates = np.fmax.reduce(np.where(is_running, rates, np.nan), -1)
        for place in np.flatnonzero(has_paid | ~np.isnan(running_rates)):
            self._term("fixing")[rows[place]] = self._text(running_rates[place])


def due_from_the_past(trades: Trades) -> np.ndarray:
    """What each contract has fixed and counts as unpaid. NaN for a row that is no trade."""
    due = np.full(len(trades.table), np.nan)
    for rows, product in trades.products:
        due[rows] = 0.0
        if isinstance(product, ResolvedContract) and product.unpaid is not None:
            due[rows] = product.notional * np.asarray(product.unpaid.amounts).sum(-1)
    return due


def rebates_to_come(trades: Trades) -> np.ndarray:
    """What a hit of each barrier would still pay at once."""
    rebates = np.zeros(len(trades.table))
    for rows, product in trades.products:
        if isinstance(product, BarrierContract):
            rebates[rows] = product.notional * product.parts().cash_at_the_hit
        elif isinstance(product, ResolvedContract) and isinstance(product.contract, BarrierContract):
            held = product.contract.parts().after(product.past, product.timeline.begin < 0)
            rebates[rows] = product.notional * held.cash_at_the_hit
    return rebates
