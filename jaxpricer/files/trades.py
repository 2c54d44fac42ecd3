"""The trades file: a table's rows as products, or as reasons why they are none."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.core.errors import unknown
from jaxpricer.core.fields import Field, Role, fields_of
from jaxpricer.core.node import Node, unchecked
from jaxpricer.core.types import FilePath, Values
from jaxpricer.engines.choice import refusal
from jaxpricer.files.dated_cells import DatedCells, dated_cells
from jaxpricer.files.tables import Reading, Table, describe_lines, header_key, read_table, without_margins
from jaxpricer.files.tables.cells import Parsed
from jaxpricer.files.trade_columns import SYNONYMS, header_score, synonyms_of, trade_types
from jaxpricer.market.dates import LONGEST, When
from jaxpricer.models import Model
from jaxpricer.products import Conflict, Contract, Dated, InPeriods, Payoff, Product, RateCap
from jaxpricer.products.dated import Built, DatedTerms, conventions_for, dated_product

_A_KNOWN_TYPE = "must be a known type"
_TENOR_OR_DATE = r"(?i)\d\s*[dwmy]|\d[-/ ]\w|\d\.\d+\.\d|^\d{8}$|^\d{5}\b"
_SHORT_SCHEDULE = 32  # periods
_MOST_LEGS = 2**21  # in one product


class Fault(NamedTuple):
    """Rows that cannot be priced."""

    rows: np.ndarray
    column: int
    rule: str
    """What their cell must be."""
    is_unreadable: bool
    """Whether the cell could not be read at all, which a single run takes for an unusable file."""


class Term(NamedTuple):
    """A product's field, as a column gives it."""

    field: Field
    column: int
    parsed: Parsed


@dataclasses.dataclass(frozen=True)
class Trades:
    table: Table
    products: list[tuple[np.ndarray, Product]]
    """Flat products, each with the rows that it holds."""
    faults: list[Fault]
    terms: dict[str, Term]
    blanks: dict[str, np.ndarray]
    """For each optional term, the rows that take its default although others of their kind give it."""

    @property
    def notices(self) -> list[str]:
        blank = [blank_notice(name, describe_lines(self.table.lines[rows])) for name, rows in self.blanks.items()]
        return [*self.table.notices, *self.renamed_notices, *blank]

    @property
    def renamed_notices(self) -> list[str]:
        headers = {
            name: self.table.header[term.column] for name, term in self.terms.items() if not term.field.is_required
        }
        return [
            f"the column {header!r} is read as {name}"
            for name, header in headers.items()
            if header_key(header) != header_key(name)
        ]

    def numeric_columns(self) -> list[int]:
        """The terms' columns that hold only numbers, and so no tenors or dates."""
        found = []
        for field, column, parsed in self.terms.values():
            has_dates = field.role is Role.TIME and self.table.text(column).str.contains(_TENOR_OR_DATE).any()
            if not has_dates and not parsed.unreadable.any():
                found.append(column)
        return found

    def inputs(self, numeric_columns: list[int]) -> pl.DataFrame:
        """The table to write out again: as it was stored, but with any text in these columns as numbers."""
        frame = self.table.frame if self.table.stored is None else self.table.stored
        return frame.with_columns(
            pl.Series(frame.columns[column], self.table.numbers(column).values, nan_to_null=True)
            for column in numeric_columns
            if frame.dtypes[column] == pl.String
        )

    def reasons(self) -> Iterator[tuple[np.ndarray, pl.Series]]:
        for rows, column, rule, _ in self.faults:
            cells = self.table.text(column)[rows].str.slice(0, 40)
            yield rows, f"{self.table.frame.columns[column]} is '" + cells + f"', but {rule}"

    def require_readable(self, and_valid: bool = False) -> None:
        """Raise for the first such fault in the file."""
        faults = [fault for fault in self.faults if and_valid or fault.is_unreadable]
        if not faults:
            return
        rows, column, rule, _ = min(faults, key=lambda fault: fault.rows[0])
        cell = self.table.text(column)[int(rows[0])][:60]
        message = unknown("type", cell, Product.by_trade_type) if rule == _A_KNOWN_TYPE else f"is {cell!r}, but {rule}"
        raise self.table.error(str(message), rows[0], column)


def blank_notice(term: str, where: str) -> str:
    return f"{term} is empty on {where}, though other rows give it, and takes its default there"


def load_trades(path: FilePath, model: Model, reading: Reading, simulated: bool = False) -> Trades:
    table = only_trades(read_table(path, header_score, reading))
    return trades_from(table.require_whole_rows(), model, simulated)


def only_trades(table: Table, at_top: bool = True, at_bottom: bool = True) -> Table:
    """Without units, totals and footers. A row of a known type is a trade, however it looks."""
    has_type = trade_types(table, table.require("type", SYNONYMS["type"])) >= 0
    return without_margins(table, has_type, at_top, at_bottom)


def trades_from(table: Table, model: Model, simulated: bool) -> Trades:
    """`base` is filled in with the model's spot, so it stays put if the products are priced on a moved model."""
    return _Reader(table, model, simulated).read()


class _Reader:
    """Keeps account of the rows that are still good."""

    def __init__(self, table: Table, model: Model, simulated: bool) -> None:
        self.table = table
        self.model = model
        self.simulated = simulated
        self.type_column = table.require("type", SYNONYMS["type"])
        self.type_names = list(Product.by_trade_type)
        self.types = trade_types(table, self.type_column, self.type_names)
        self.is_good = np.ones(len(table), bool)
        self.faults: list[Fault] = []
        self.terms: dict[str, Term] = {}
        self.blanks: dict[str, np.ndarray] = {}

    def read(self) -> Trades:
        members: dict[type[Product], np.ndarray] = {}
        for place in np.flatnonzero(np.bincount(self.types[self.types >= 0])):
            cls = Product.by_trade_type[self.type_names[place]]
            members[cls] = members.get(cls, False) | (self.types == place)
        is_overlong = np.isin(self.table.lines, self.table.overlong)
        self._reject(is_overlong, "type", "the row has more fields than the header", is_unreadable=True)
        self._reject(self.types < 0, "type", _A_KNOWN_TYPE, is_unreadable=True)
        for cls, is_member in members.items():
            for field in fields_of(cls):
                if field.allowed is not None:
                    self._read_term(field, is_member)
            if issubclass(cls, Contract):
                self._refuse_a_past(cls, is_member)
        products = [found for cls, is_member in members.items() for found in self._products(cls, is_member)]
        return Trades(self.table, products, self.faults, self.terms, self.blanks)

    def _reject(self, is_bad: np.ndarray, name: str, rule: str, is_unreadable: bool = False) -> None:
        rows = np.flatnonzero(is_bad & self.is_good)
        if len(rows):
            column = self.terms[name].column if name in self.terms else self.type_column
            self.faults.append(Fault(rows, column, rule, is_unreadable))
            self.is_good[rows] = False

    def _refuse_a_past(self, cls: type[Contract], is_member: np.ndarray) -> None:
        """A contract begins today, so to pass over either of these columns would price another trade."""
        own_terms = {field.name for field in fields_of(cls)}
        own_columns = {term.column for name, term in self.terms.items() if name in own_terms}
        for name in ("start", "fixing"):
            column = self.table.find(synonyms_of(name))
            if column is None or column in own_columns:
                continue
            if name == "start":
                parsed = self.table.times(column, self.model.valuation_date)
                is_given = np.nan_to_num(parsed.values) != 0
            else:
                parsed = self.table.numbers(column)
                is_given = ~np.isnan(parsed.values)
            rows = np.flatnonzero(is_member & self.is_good & (is_given | parsed.unreadable))
            if len(rows):
                rule = f"must be empty: this type begins today, and takes no {name}"
                self.faults.append(Fault(rows, column, rule, is_unreadable=False))
                self.is_good[rows] = False

    def _read_term(self, field: Field, is_member: np.ndarray) -> None:
        name = field.name
        is_time = field.role is Role.TIME
        if name not in self.terms:
            table = self.table
            column = table.require(name, synonyms_of(name)) if field.is_required else table.find(synonyms_of(name))
            if column is None:
                return
            for other, term in self.terms.items():
                if term.column == column:
                    raise table.error(f"it cannot give both {other} and {name}; add a column {other!r}", column=column)
            parsed = table.times(column, self.model.valuation_date) if is_time else table.numbers(column)
            self.terms[name] = Term(field, column, table.in_header_unit(column, parsed))
        values, unreadable, percent = self.terms[name].parsed
        rule = f"must be years up to {LONGEST:g}, a tenor or a date" if is_time else "must be a number"
        self._reject(
            is_member & (np.isnan(values) if field.is_required else unreadable), name, rule, is_unreadable=True
        )
        if field.role is Role.INDEX_LEVEL:
            in_percent = percent | ("%" in self.table.header[self.terms[name].column])
            rule = "must be a level of the index, not a percentage"
            self._reject(is_member & in_percent, name, rule, is_unreadable=True)
        is_blank = is_member & np.isnan(values) & ~unreadable
        if not field.is_required and is_blank.any() and not np.isnan(values).all():
            self.blanks[name] = np.union1d(self.blanks.get(name, np.zeros(0, int)), np.flatnonzero(is_blank))

    def _products(self, cls: type[Product], is_member: np.ndarray) -> Iterator[tuple[np.ndarray, Product]]:
        fields = self._fields(cls)
        for field in fields_of(cls):
            if field.allowed is not None and field.name in self.terms and field.name in fields:
                self._reject(
                    is_member & ~field.allowed.holds(fields[field.name]), field.name, f"must be {field.allowed}"
                )
        if (conventions := conventions_for(self.model, cls)) is not None:
            expiry = self._dated_cells("expiry")
            yield from self._dated_products(cls, is_member & expiry.is_dated, fields, conventions)
            is_member = is_member & ~expiry.is_dated
        everything = unchecked(cls, **fields)
        with np.errstate(all="ignore"):  # the other kinds' rows may hold anything
            for conflict in [
                *self._lacks_fixing(cls, fields),
                *self._conflicts_with_model(cls),
                *everything.conflicts(),
            ]:
                self._reject(is_member & np.asarray(conflict.where), conflict.field, conflict.rule)
            periods = everything.count_periods() if isinstance(everything, InPeriods) else None
        for rows in _by_length(np.flatnonzero(is_member & self.is_good), periods):
            yield rows, cls(**{name: values[rows] if values.ndim else values for name, values in fields.items()})

    def _dated_cells(self, name: str) -> DatedCells:
        if name in self.terms:
            return dated_cells(self.table, self.terms[name].column, self.terms[name].parsed.values)
        none = np.zeros(len(self.table), int)
        return DatedCells(none > 0, When(none, none, none == 0))

    def _dated_products(
        self, cls: type[Product], is_member: np.ndarray, fields: dict[str, np.ndarray], conventions: Node
    ) -> Iterator[tuple[np.ndarray, Product]]:
        expiry = self._dated_cells("expiry").when
        start = self._dated_cells("start").when
        if "start" in fields:
            self._reject(is_member & (start.years > expiry.years), "start", "must not be after the expiry")
        for conflict in self._conflicts_with_model(cls):
            self._reject(is_member & conflict.where, conflict.field, conflict.rule)
        names = [
            field.name for field in fields_of(cls) if not field.is_static and field.name not in ("expiry", "start")
        ]
        numbers = {name: np.broadcast_to(fields.get(name, np.nan), is_member.shape) for name in names}
        numbers |= {name: self._given(name) for name in ("base", "fixing") if name in numbers}

        def build(rows: np.ndarray) -> Built:
            own = {name: values[rows] for name, values in numbers.items()}
            return dated_product(cls, DatedTerms(self.model, expiry.take(rows), start.take(rows), own), conventions)

        years = numbers.get("tenor", expiry.years - np.minimum(start.years, 0))
        with np.errstate(all="ignore"):  # the other kinds' rows may hold anything
            periods = np.nan_to_num(years / np.maximum(numbers["period"], 1 / 12)) if "period" in numbers else None
        for rows in _by_length(np.flatnonzero(is_member & self.is_good), periods):
            product, conflicts = build(rows)
            for where, field, rule in conflicts:
                self._reject(np.isin(np.arange(len(is_member)), rows[np.asarray(where)]), field, rule)
            if len(good := rows[self.is_good[rows]]):
                yield good, product if len(good) == len(rows) else build(good).product

    def _given(self, name: str) -> np.ndarray:
        """NaN where a row does not give it."""
        return self.terms[name].parsed.values if name in self.terms else np.full(len(self.table), np.nan)

    def _fields(self, cls: type[Product]) -> dict[str, np.ndarray]:
        """For every row of the table, with defaults in the blanks."""
        fields = {}
        for field in fields_of(cls):
            if field.is_flag:
                flags = [cls.trade_types.get(name, {}).get(field.name, field.default) for name in self.type_names]
                fields[field.name] = np.array(flags)[self.types]
            elif field.allowed is not None:
                is_base = issubclass(cls, Dated) and field.name == "base"
                default = self.model.spot if is_base else field.default
                if issubclass(cls, RateCap) and field.name == "fixing":
                    default = 0.0  # of no use, but to a seasoned trade, which must give its own
                if field.name in self.terms and not (is_base and default is None):
                    values = self.terms[field.name].parsed.values
                    has_default = not field.is_required and default is not None
                    fields[field.name] = (
                        np.where(np.isnan(values), np.asarray(default), values) if has_default else values
                    )
                elif default is not None:
                    fields[field.name] = np.asarray(default)
        return fields

    def _lacks_fixing(self, cls: type[Product], fields: dict[str, np.ndarray]) -> Iterator[Conflict]:
        if issubclass(cls, Dated | RateCap):
            name = "base" if issubclass(cls, Dated) else "fixing"
            yield Conflict(
                (fields["start"] < 0) & np.isnan(self._given(name)), "start", f"a seasoned trade must give {name}"
            )

    def _conflicts_with_model(self, cls: type[Product]) -> Iterator[Conflict]:
        if reason := refusal(self.model, cls, self.simulated):
            yield Conflict(np.array(True), "type", reason)
        is_on_rates = cls.payoff is Payoff.RATES or (issubclass(cls, Contract) and not cls.needs_index)
        if self.model.spot is None and not is_on_rates:
            needs_spot = ~np.isnan(self._given("base")) | (not issubclass(cls, Dated) or cls.pays_reference)
            yield Conflict(needs_spot, "type", "it refers to a level of the index, so the model needs a spot")


def _by_length(rows: np.ndarray, periods: Values | None) -> list[np.ndarray]:
    """Trades with many periods apart from those with few, which would otherwise be padded to match."""
    if not len(rows):
        return []
    if periods is None:
        return [rows]
    padded = 2 ** np.ceil(np.log2(np.maximum(np.asarray(periods)[rows], _SHORT_SCHEDULE)))
    groups = []
    for length in np.unique(padded):
        group = rows[padded == length]
        groups += np.array_split(group, np.ceil(len(group) * length / _MOST_LEGS))
    return groups
