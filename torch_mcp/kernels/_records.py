"""How a kernel reads and writes a record that lies at an address."""

from ..solver._records import Kind, Record
from . import _operators
from ._ir import Expression, Pointer
from ._memory import Scalar
from ._values import Aggregate, Value, expression


class Records:
    """Each field is one word."""

    def read(self, record: Aggregate, name: str) -> Value:
        return _operators.load(*self.place(record, name))

    def place(self, record: Aggregate, name: str) -> tuple[Expression, Expression]:
        """A pointer and an index, at which the field may be assigned."""
        assert issubclass(record.kind, Record)
        element = Scalar.FLOAT if record.kind.fields[name] is Kind.NUMBER else Scalar.WORD
        pointer = _operators.convert(expression(record.items[0]), Pointer(element))
        return pointer, _operators.constant(record.kind.positions[name])
