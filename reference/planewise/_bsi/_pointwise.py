"""The operators of a vector, and its changes."""

from fractions import Fraction
from typing import Any, Self

import numpy as np

from planewise._bsi import _keyspace, _values
from planewise._bsi._core import BYTE, Core, State, paired
from planewise.backend import Held
from planewise.spec.bsi.fixed_point import MASK, MAX_WIDTH, Format, Target, common, to_raw
from planewise.spec.bsi.pointwise import Operator, Relation

ZERO = Fraction()


class Pointwise(Core):
    """Operations that give a vector."""

    __array_ufunc__ = None  # A numpy scalar on the left must leave the work to us.
    __hash__ = None  # type: ignore[assignment]

    def _joint_space(self, mine: State, other: Self, theirs: State) -> Any:
        """Return the key space that serves two vectors, or raise."""
        raise NotImplementedError

    def _meet(self, mine: State, other: Any) -> tuple[State, Any]:
        """Return another vector's state, held by our backend, and the space of both."""
        if type(other) is not type(self):
            kinds = type(self).__name__, type(other).__name__
            raise TypeError("a {} cannot be combined with a {}".format(*kinds))
        theirs = other._state
        space = self._joint_space(mine, other, theirs)
        if other._backend is not self._backend:
            held = self._kernels.hold(other._sliced(theirs), self.threads)
            theirs = State(held, theirs.dtype, theirs.space, theirs.is_mask)
        return theirs, space

    def _scalar(self, state: State, number: Any, on_grid: bool) -> Fraction:
        """Rule B6: beside floats, a scalar that is added or compared is first stored as one."""
        exact, places = _values.scalar("the scalar", number), state.format.fraction_bits
        if on_grid and state.dtype.kind == "f":
            return Fraction(to_raw(exact, places), 2**places)
        return exact

    def _arithmetic(self, operator: Operator, other: Any, reflected: bool = False) -> Self:
        mine = self._state
        if _values.is_scalar(other):
            operand: Any = self._scalar(mine, other, operator not in "*/")
            format, dtype, space, wrap = mine.format, mine.dtype, mine.space, self._wrap
        elif isinstance(other, Core):
            theirs, space = self._meet(mine, other)
            operand, wrap = theirs.held, self._wrap and other._wrap
            format = _common_format(mine.format, theirs.format, wrap)
            dtype = _values.joint_type(mine.dtype, theirs.dtype)
        else:
            return NotImplemented
        a, b = (operand, mine.held) if reflected else (mine.held, operand)
        try:
            held = self._kernels.arithmetic(operator, a, b, Target(format, wrap), self.threads)
        except OverflowError as error:
            raise OverflowError(f"in {operator}, {error}") from None
        result = self._like(held, dtype, space)
        result._wrap = wrap
        return result

    def _compare(self, relation: Relation, other: Any) -> Self:
        mine = self._state
        if _values.is_scalar(other):
            operand, space = self._scalar(mine, other, on_grid=True), mine.space
            return self._mask(
                self._kernels.compare(relation, mine.held, operand, self.threads), space
            )
        if not isinstance(other, Core):
            raise TypeError(
                f"a vector compares with a vector or a number, not {type(other).__name__}"
            )
        theirs, space = self._meet(mine, other)
        _common_format(mine.format, theirs.format, self._wrap and other._wrap)
        return self._mask(
            self._kernels.compare(relation, mine.held, theirs.held, self.threads), space
        )

    def _mask(self, held: Held, space: Any) -> Self:
        """Wrap a mask. Under `wrap` it keeps our value type, as in ClickHouse."""
        dtype = self.value_dtype if self._wrap else BYTE
        if dtype.kind != "u":
            target = Target(Format(MASK.integer_bits, 0, signed=True), wrap=True)
            held = self._kernels.arithmetic("+", held, ZERO, target, self.threads)
        return self._like(held, dtype, space, is_mask=True)

    def _true_keys(self, state: State) -> Held:
        """Return the mask of the keys that hold anything but 0."""
        if state.is_mask:
            return state.held
        return self._kernels.compare("!=", state.held, ZERO, self.threads)

    def _filtered(self, where: Any, keep: bool = True, name: str = "where") -> State:
        """Return the state with only the keys of a filter, or all but those."""
        mine = self._state
        if isinstance(where, Core):
            theirs, space = self._meet(mine, where)
            chosen = self._true_keys(theirs)
        else:
            if getattr(where, "dtype", None) == np.dtype(bool):
                where = np.flatnonzero(_values.column(name, where))
            keys, space = _keyspace.integers(name, where, self.key_dtype), mine.space
            chosen = self._ones_at(space._find(keys)[1])
        held = self._kernels.select(mine.held, chosen, keep, self.threads)
        return State(held, mine.dtype, space, mine.is_mask)

    def __add__(self, other: Any) -> Self:
        return self._arithmetic("+", other)

    def __sub__(self, other: Any) -> Self:
        return self._arithmetic("-", other)

    def __mul__(self, other: Any) -> Self:
        return self._arithmetic("*", other)

    def __truediv__(self, other: Any) -> Self:
        return self._arithmetic("/", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Self:
        return self._arithmetic("-", other, reflected=True)

    def __rtruediv__(self, other: Any) -> Self:
        return self._arithmetic("/", other, reflected=True)

    def __neg__(self) -> Self:
        return 0 - self

    def __abs__(self) -> Self:
        return self.maximum(0) - self.minimum(0)

    def __eq__(self, other: Any) -> Self:  # type: ignore[override]
        return self._compare("==", other)

    def __ne__(self, other: Any) -> Self:  # type: ignore[override]
        return self._compare("!=", other)

    def __lt__(self, other: Any) -> Self:
        return self._compare("<", other)

    def __le__(self, other: Any) -> Self:
        return self._compare("<=", other)

    def __gt__(self, other: Any) -> Self:
        return self._compare(">", other)

    def __ge__(self, other: Any) -> Self:
        return self._compare(">=", other)

    def __and__(self, other: Any) -> Self:
        """Return the mask of the keys that hold anything but 0 in both vectors."""
        return (self != 0).filter(other) if isinstance(other, Core) else NotImplemented

    def __or__(self, other: Any) -> Self:
        """Return the mask of the keys that hold anything but 0 in either vector."""
        return (self != 0).maximum(other != 0) != 0 if isinstance(other, Core) else NotImplemented

    def minimum(self, other: Any) -> Self:
        """Return the lesser of two values at each key. An absent key counts as 0."""
        return self._named("min", other)

    def maximum(self, other: Any) -> Self:
        """Return the greater of two values at each key. An absent key counts as 0."""
        return self._named("max", other)

    def merge(self, *others: Self) -> Self:
        """Return the vector of all the rows of this and some others: their sum."""
        merged = self.copy()
        for other in others:
            merged = merged._named("+", other)
        return merged

    def _named(self, operator: Operator, other: Any) -> Self:
        if (result := self._arithmetic(operator, other)) is NotImplemented:
            raise TypeError(f"other must be a vector or a number, not {type(other).__name__}")
        return result

    def between(self, low: float, high: float) -> Self:
        """Return the mask of the keys whose value is from `low` to `high`, both included."""
        _values.scalar("low", low)
        _values.scalar("high", high)
        return (self >= low).filter(self <= high)

    def isin(self, values: Any) -> Self:
        """Return the mask of the keys whose value equals any of these."""
        mine = self._state
        scale = 2**mine.format.fraction_bits
        limits = np.iinfo(np.int64 if mine.format.signed else np.uint64)
        items = values if isinstance(values, list | tuple) else _values.column("values", values)
        exact = {self._scalar(mine, item, on_grid=True) * scale for item in items}
        raws = sorted(int(x) for x in exact if x.denominator == 1 and limits.min <= x <= limits.max)
        held = self._kernels.isin(mine.held, np.array(raws, limits.dtype), self.threads)
        return self._mask(held, mine.space)

    def filter(self, where: Any) -> Self:
        """Return the vector with only some keys.

        `where` is a vector, whose keys that hold 0 do not count; a pyroaring bitmap; keys;
        or a boolean array indexed by key.
        """
        state = self._filtered(where)
        return self._like(state.held, state.dtype, state.space, state.is_mask)

    def astype(
        self, value_dtype: Any, integer_bits: int | None = None, fraction_bits: int | None = None
    ) -> Self:
        """Return the vector in another type and format. Lost fraction bits truncate."""
        mine = self._state
        dtype, format = _values.chosen_format(
            _values.value_type(value_dtype), integer_bits, fraction_bits
        )
        target = Target(format, self._wrap)
        held = self._kernels.arithmetic("+", mine.held, ZERO, target, self.threads)
        return self._like(held, dtype, mine.space)

    def copy(self) -> Self:
        """Return a vector that changes apart from this one. It costs no time or memory."""
        mine = self._state
        return self._like(mine.held, mine.dtype, mine.space, mine.is_mask)

    __copy__ = copy

    def set(self, keys: Any, values: Any) -> None:
        """Give a value to a key, or to each of some keys. Of a repeated key, the last counts.

        A call takes as long as an addition, so set many keys at once.
        """
        keys = _keyspace.integers("keys", keys, self.key_dtype)
        values = paired(keys, values)
        with self._writing:
            mine, run = self._state, self._kernels
            target = Target(mine.format, self._wrap)
            raws = _values.raws("values", values, target)
            with mine.space._admitting(keys) as addresses:
                addresses, last = np.unique(addresses[::-1], return_index=True)
                new = run.build(addresses, raws[::-1][last], target, self.threads)
                others = run.select(mine.held, new, False, self.threads)
                held = run.arithmetic("+", others, new, target, self.threads)
            self._state = State(held, _values.holding(mine.dtype, held.format), mine.space)

    def remove(self, keys: Any) -> None:
        """Remove a key, or any that `filter` would keep. An absent key is no error."""
        with self._writing:
            self._state = self._filtered(keys, keep=False, name="keys")


def _common_format(a: Format, b: Format, wrap: bool) -> Format:
    format = common(a, b)
    if wrap and format.integer_bits < max(a.integer_bits, b.integer_bits):
        raise ValueError(
            f"the formats ({a.integer_bits}, {a.fraction_bits}) and ({b.integer_bits}, "
            f"{b.fraction_bits}) have no common one of at most {MAX_WIDTH} bits; use astype"
        )
    return format
