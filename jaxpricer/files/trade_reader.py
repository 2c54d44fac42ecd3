"""A table's rows as products, or as reasons why they are none."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxpricer.core.fields import Field, Role, fields_of
from jaxpricer.core.node import Node, unchecked
from jaxpricer.core.ranges import FINITE
from jaxpricer.core.types import Values
from jaxpricer.engines.choice import refusal
from jaxpricer.files.dated_cells import DatedCells, dated_cells
from jaxpricer.files.list_cells import listed_dates, listed_numbers
from jaxpricer.files.tables import Table, header_key
from jaxpricer.files.tables.cells import Parsed
from jaxpricer.files.trade_book import A_KNOWN_TYPE, Fault, Term, Trades
from jaxpricer.files.trade_columns import SYNONYMS, synonyms_of, trade_types
from jaxpricer.files.unused_terms import unused_terms
from jaxpricer.market.dates import LONGEST, When
from jaxpricer.models import Model
from jaxpricer.products import Conflict, Contract, Dated, InPeriods, Periodic, Product
from jaxpricer.products.assets import is_on_rates
from jaxpricer.products.dated import DatedTerms, Fixings, conventions_for, dated_product
from jaxpricer.products.dated.dispatch import RATE_FIXING, has_schedule, stepping_terms
from jaxpricer.products.dated.terms import InYears, ListedDates
from jaxpricer.products.exercisable import RightToEnterASwap
from jaxpricer.products.rates import OnFloatingPeriods

_SHORT_SCHEDULE = 32  # periods
_MOST_LEGS = 2**21  # in one product
_START = Field("start", default=0.0, allowed=FINITE, role=Role.TIME)


class TradeReader:
    """Keeps account of the rows that are still good."""

    def __init__(
        self, table: Table, model: Model, simulated: bool, fixings: Fixings, rows: np.ndarray | None = None
    ) -> None:
        """It reads the `rows` alone, if they are given."""
        self.fixings = fixings
        self.table = table
        self.model = model
        self.simulated = simulated
        self.type_column = table.require("type", SYNONYMS["type"])
        self.type_names = list(Product.by_trade_type)
        self.types = trade_types(table, self.type_column, self.type_names)
        self.is_good = np.ones(len(table), bool) if rows is None else np.isin(np.arange(len(table)), rows)
        self.types = np.where(self.is_good, self.types, -1)
        self.faults: list[Fault] = []
        self.terms: dict[str, Term] = {}
        self.blanks: dict[str, np.ndarray] = {}
        self.dates: dict[int, ListedDates] = {}

    def read(self) -> Trades:
        members: dict[type[Product], np.ndarray] = {}
        for place in np.flatnonzero(np.bincount(self.types[self.types >= 0])):
            cls = Product.by_trade_type[self.type_names[place]]
            members[cls] = members.get(cls, False) | (self.types == place)
        is_overlong = np.isin(self.table.lines, self.table.overlong)
        self._reject(is_overlong, "type", "the row has more fields than the header", is_unreadable=True)
        self._reject(self.types < 0, "type", A_KNOWN_TYPE, is_unreadable=True)
        for cls, is_member in members.items():
            if has_schedule(cls):
                self._read_dates(is_member)
            for field in _terms_of(cls):
                self._read_term(field, is_member, field.name in stepping_terms(cls))
        products = [found for cls, is_member in members.items() for found in self._products(cls, is_member)]
        unused = unused_terms(self.table, [(is_member, self._columns_of(cls)) for cls, is_member in members.items()])
        return Trades(self.table, products, self.faults, self.terms, self.blanks, unused)

    def _columns_of(self, cls: type[Product]) -> set[int | None]:
        columns = {self.terms[field.name].column for field in _terms_of(cls) if field.name in self.terms}
        return {*columns, self.table.find(["dates"]) if has_schedule(cls) else None}

    def _reject(self, is_bad: np.ndarray, name: str, rule: str, is_unreadable: bool = False) -> None:
        rows = np.flatnonzero(is_bad & self.is_good)
        if len(rows):
            column = self.terms[name].column if name in self.terms else self.table.find([name] * (name == "dates"))
            column = self.type_column if column is None else column
            self.faults.append(Fault(rows, column, rule, is_unreadable))
            self.is_good[rows] = False

    def _is_among(self, rows: Iterable[int]) -> np.ndarray:
        return np.isin(np.arange(len(self.table)), list(rows))

    def _read_dates(self, is_member: np.ndarray) -> None:
        if (column := self.table.find(["dates"])) is not None:
            self.dates |= listed_dates(self.table, column, is_member, self.model)
            is_unreadable = self._is_among(row for row, own in self.dates.items() if np.isnan(own.years).any())
            self._reject(
                is_unreadable, "dates", "must be years, tenors or dates, with spaces between", is_unreadable=True
            )

    def _parse(self, field: Field, column: int) -> Term:
        table = self.table
        if field.role is Role.TIME:
            return Term(field, column, table.in_header_unit(column, table.times(column, self.model.valuation_date)), {})
        if field.choices:
            places = {header_key(word): float(place) for place, word in enumerate(field.choices)}
            keys = [header_key(cell) for cell in table.text(column)]
            parsed = Parsed.plain(np.array([places.get(key, np.nan) for key in keys]))
            return Term(field, column, parsed._replace(unreadable=np.isnan(parsed.values) & (np.array(keys) != "")), {})
        parsed = Parsed._make(map(np.array, table.in_header_unit(column, table.numbers(column))))
        lists = listed_numbers(table, column, field, self.model)
        for row, values in lists.items():
            parsed.values[row], parsed.unreadable[row] = values[0], np.isnan(values).any()
        return Term(field, column, parsed, lists)

    def _read_term(self, field: Field, is_member: np.ndarray, may_step: bool) -> None:
        name = field.name
        is_needed = is_member & field.is_required & ~(self._is_among(self.dates) & (name == "period"))
        if name not in self.terms:
            table = self.table
            column = table.require(name, synonyms_of(name)) if is_needed.any() else table.find(synonyms_of(name))
            if column is None:
                return
            for other, term in self.terms.items():
                if term.column == column:
                    raise table.error(f"it cannot give both {other} and {name}; add a column {other!r}", column=column)
            self.terms[name] = self._parse(field, column)
        values, unreadable, percent = self.terms[name].parsed
        rule = f"must be years up to {LONGEST:g}, a tenor or a date" if field.role is Role.TIME else "must be a number"
        if field.choices:
            rule = f"must be one of {', '.join(field.choices)}"
        self._reject((is_needed & np.isnan(values)) | (is_member & unreadable), name, rule, is_unreadable=True)
        if not may_step:
            self._reject(is_member & self._is_among(self.terms[name].lists), name, rule, is_unreadable=True)
        if field.role is Role.INDEX_LEVEL:
            in_percent = percent | ("%" in self.table.header[self.terms[name].column])
            rule = "must be a level of the index, not a percentage"
            self._reject(is_member & in_percent, name, rule, is_unreadable=True)
        is_blank = is_member & np.isnan(values) & ~unreadable
        if (
            not field.is_required
            and field not in (_START, RATE_FIXING)
            and is_blank.any()
            and not np.isnan(values).all()
        ):
            self.blanks[name] = np.union1d(self.blanks.get(name, np.zeros(0, int)), np.flatnonzero(is_blank))

    def _products(self, cls: type[Product], is_member: np.ndarray) -> Iterator[tuple[np.ndarray, Product]]:
        fields = self._fields(cls)
        conventions = conventions_for(self.model, cls)
        on_dates = is_member & (conventions is not None and self._dated_cells("expiry").is_dated)
        in_years = is_member & ~on_dates & (has_schedule(cls) and self._has_own_schedule(cls))
        for field in fields_of(cls):
            if field.allowed is not None and field.name in self.terms and field.name in fields:
                # A contract's dates are judged when they count from its start.
                is_later = (on_dates | in_years) & (has_schedule(cls) and field.role is Role.TIME)
                is_bad = is_member & ~is_later & ~field.allowed.holds(fields[field.name])
                self._reject(is_bad, field.name, f"must be {field.allowed}")
        for rows, own in (on_dates, conventions), (in_years, None):
            if rows.any():
                yield from self._dated_products(cls, rows, fields, own)
        is_member = is_member & ~on_dates & ~in_years
        if not is_member.any():
            return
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

    def _has_own_schedule(self, cls: type[Product]) -> np.ndarray:
        """Whether a row says more than its class's fields can."""
        lists = [row for name in stepping_terms(cls) if name in self.terms for row in self.terms[name].lists]
        found = self._is_among([*self.dates, *lists]) | (np.nan_to_num(self._given("start")) != 0)
        if issubclass(cls, RightToEnterASwap):
            found |= self._given("expiry") < 0
        elif issubclass(cls, Contract):
            # On the day of its start a trade has the dates that it will keep.
            start = self._dated_cells("start")
            found |= start.is_dated & ~start.when.is_tenor
        is_own_term = any(field.name == "fixing" for field in fields_of(cls)) and issubclass(cls, Contract)
        return found if is_own_term else found | ~np.isnan(self._given("fixing"))

    def _dated_cells(self, name: str) -> DatedCells:
        if name in self.terms:
            return dated_cells(self.table, self.terms[name].column, self.terms[name].parsed.values)
        return self._no_dates()

    def _no_dates(self) -> DatedCells:
        none = np.zeros(len(self.table), int)
        return DatedCells(none > 0, When(none, none, none == 0))

    def _dated_products(
        self, cls: type[Product], is_member: np.ndarray, fields: dict[str, np.ndarray], conventions: Node | None
    ) -> Iterator[tuple[np.ndarray, Product]]:
        terms = self._dated_terms(cls, fields)
        start, expiry = terms.in_years
        if "start" in fields:
            self._reject(is_member & (start > expiry), "start", "must not be after the expiry")
        for conflict in self._conflicts_with_model(cls):
            self._reject(is_member & conflict.where, conflict.field, conflict.rule)
        years = terms.numbers.get("tenor", expiry - np.minimum(start, 0))
        period = fields.get("period", fields.get("monitoring"))
        with np.errstate(all="ignore"):  # the other kinds' rows may hold anything
            shortest = 1 / 365 if issubclass(cls, Contract) else 1 / 12
            periods = None if period is None else np.nan_to_num(years / np.maximum(period, shortest) * (period > 0))
        # Trades that only a simulation can price must not take the others with them.
        has_steps = self._is_among(row for name in terms.steps for row in self.terms[name].lists)
        sorts = (1 * (start > 0) + 2 * has_steps + 4 * (expiry <= 0)) * issubclass(cls, Contract)
        for sort in np.unique(sorts[is_member]):
            for rows in _by_length(np.flatnonzero(is_member & self.is_good & (sorts == sort)), periods):
                yield from self._built(cls, terms, conventions, rows)

    def _dated_terms(self, cls: type[Product], fields: dict[str, np.ndarray]) -> DatedTerms:
        """For every row of the table."""
        count = len(self.table)
        names = {field.name for field in [*fields_of(cls), *_terms_of(cls)] if not field.is_static} - {
            "expiry",
            "start",
        }
        numbers = {name: np.broadcast_to(fields.get(name, np.nan), count) for name in names}
        is_own = issubclass(cls, Contract) and not issubclass(cls, RightToEnterASwap)
        open_terms = {"fixing"} - fields.keys() if is_own else {"base", "fixing", "period"}
        numbers |= {name: self._given(name) for name in open_terms & names}
        expiry = self._dated_cells("expiry")
        lists = {name: self.terms[name].lists for name in stepping_terms(cls) if name in self.terms}
        return DatedTerms(
            self.model,
            expiry.when,
            self._dated_cells("start").when
            if "start" in {field.name for field in _terms_of(cls)}
            else self._no_dates().when,
            numbers,
            given_years=InYears(np.nan_to_num(self._given("start")), self._given("expiry")),
            is_dated=expiry.is_dated,
            dates=[self.dates.get(row) for row in range(count)] if self.dates else None,
            steps={name: [own.get(row) for row in range(count)] for name, own in lists.items() if own},
            fixings=self.fixings,
        )

    def _built(
        self, cls: type[Product], terms: DatedTerms, conventions: Node | None, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Product]]:
        """Again without the rows at fault, until there are none."""
        while len(rows):
            product, conflicts = dated_product(cls, terms.take(rows), conventions)
            for where, field, rule in conflicts:
                self._reject(self._is_among(rows[np.asarray(where)]), field, rule)
            if self.is_good[rows].all():
                yield rows, product
                return
            rows = rows[self.is_good[rows]]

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
                if issubclass(cls, OnFloatingPeriods) and field.name == "fixing":
                    default = 0.0  # of no use, but to a seasoned trade, which must give its own
                if field.name in self.terms and not (is_base and default is None):
                    values = self.terms[field.name].parsed.values
                    has_default = not field.is_required and default is not None
                    fields[field.name] = (
                        np.where(np.isnan(values), np.asarray(default), values) if has_default else values
                    )
                elif default is not None:
                    fields[field.name] = np.asarray(default)
        if (name := _past_term(cls)) in fields:
            known = self._from_fixings(cls, fields)
            fields[name] = np.where(np.isnan(self._given(name)) & ~np.isnan(known), known, fields[name])
        return fields

    def _from_fixings(self, cls: type[Product], fields: dict[str, np.ndarray]) -> np.ndarray:
        """The `_past_term` of each seasoned trade: at its start, or at that of its running period."""
        start, expiry = (np.broadcast_to(fields[name], len(self.table)) for name in ("start", "expiry"))
        if issubclass(cls, Periodic | OnFloatingPeriods):
            with np.errstate(all="ignore"):  # the other kinds' rows may hold anything
                start = np.maximum(start, expiry - np.ceil(expiry / fields["period"] - 1e-9) * fields["period"])
        history = self.fixings.levels if issubclass(cls, Dated) else self.fixings.rates
        return np.where(fields["start"] < 0, history.at(np.nan_to_num(start)), np.nan)

    def _lacks_fixing(self, cls: type[Product], fields: dict[str, np.ndarray]) -> Iterator[Conflict]:
        if (name := _past_term(cls)) is not None:
            is_missing = np.isnan(self._given(name)) & np.isnan(self._from_fixings(cls, fields))
            yield Conflict((fields["start"] < 0) & is_missing, "start", f"a seasoned trade must give {name}")

    def _refusal(self, cls: type[Product]) -> str | None:
        return refusal(self.model, cls, self.simulated)

    def _conflicts_with_model(self, cls: type[Product]) -> Iterator[Conflict]:
        if (reason := self._refusal(cls)) is not None:
            yield Conflict(np.array(True), "type", reason)
        if self.model.spot is None and not is_on_rates(cls):
            needs_spot = ~np.isnan(self._given("base")) | (not issubclass(cls, Dated) or cls.pays_reference)
            yield Conflict(needs_spot, "type", "it refers to a level of the index, so the model needs a spot")


def _terms_of(cls: type[Product]) -> list[Field]:
    """Those that columns give."""
    own = [field for field in fields_of(cls) if field.allowed is not None]
    has_fixing = any(field.name == "fixing" for field in own)
    return [*own, _START, *[RATE_FIXING] * (not has_fixing)] if issubclass(cls, Contract) else own


def _past_term(cls: type[Product]) -> str | None:
    """That which a seasoned trade of a class that is no contract must give."""
    if issubclass(cls, Dated):
        return "base"
    return "fixing" if issubclass(cls, OnFloatingPeriods) else None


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
