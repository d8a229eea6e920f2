"""Writing LLVM instructions on packs: runs of `LANES` numbers that fill one vector register."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils

_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
LANES = 8 if "+avx512f" in _FEATURES else 4

I32 = ir.IntType(32)
I64 = ir.IntType(64)
REAL = ir.DoubleType()
PACK = ir.VectorType(REAL, LANES)


class Writer:
    """LLVM's instruction builder, with a few more instructions."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder

    def __getattr__(self, name: str) -> Any:
        return getattr(self.builder, name)

    def llvm(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call one of LLVM's own functions."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(cgutils.get_or_insert_function(self.module, kind, f"llvm.{name}"), arguments)

    def variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """Repeat what is written in the context for each value of a range, which it yields.

        LLVM is told not to unroll the loop. These loops are short, so that would make them slower both to
        compile and to run.
        """
        with cgutils.for_range_slice(self.builder, start, stop, I64(step), I64) as (value, _):
            yield value
            last_block = self.block
        module = self.module
        # A loop's metadata begins with a reference to itself.
        options = ir.MDValue(module, [], name=str(len(module.metadata)))
        options.operands = (options, module.add_metadata(["llvm.loop.unroll.disable"]))
        last_block.terminator.set_metadata("llvm.loop", options)

    def spread(self, scalar: Any) -> Any:
        """Return a pack with `scalar` in every lane."""
        pack = self.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, I32(0))
        return self.shuffle_vector(pack, pack, ir.VectorType(I32, LANES)(None))

    def times(self, scalar: Any, pack: Any) -> Any:
        return self.fmul(self.spread(scalar), pack)

    def accumulate(self, variable: Any, left: Any, right: Any) -> None:
        """Add left · right to a variable that holds a pack. `left` may be a scalar."""
        left = left if left.type == PACK else self.spread(left)
        self.store(self.llvm(f"fmuladd.v{LANES}f64", PACK, left, right, self.load(variable)), variable)

    def inverse(self, scalar: Any, wanted: Any) -> Any:
        """Return 1 / scalar if `wanted`, and otherwise 0."""
        return self.select(wanted, self.fdiv(REAL(1), scalar), REAL(0))

    def below(self, count: Any) -> Any:
        """Return the mask of the first `count` lanes."""
        return self.icmp_signed("<", ir.VectorType(I64, LANES)(list(range(LANES))), self.spread(count))


class Operand:
    """Loads and stores for one array argument. A 1-D array is one row."""

    def __init__(self, writer: Writer, kind: Any, value: Any) -> None:
        array = cgutils.create_struct_proxy(kind)(writer.context, writer.builder, value=value)
        self.writer = writer
        self.start = writer.bitcast(array.data, cgutils.voidptr_t)
        self.height, self.width = [I64(1), *cgutils.unpack_tuple(writer.builder, array.shape)][-2:]
        self.down, self.across = [I64(0), *cgutils.unpack_tuple(writer.builder, array.strides)][-2:]

    def rows(self, first: Any, count: int) -> list[Any]:
        """Return so many row numbers. Those past the edge repeat the last, which spares branches."""
        w = self.writer
        edge = w.sub(self.height, I64(1))
        return [w.llvm("smin.i64", I64, w.add(first, I64(r)), edge) for r in range(count)]

    def packs(self, first: Any, count: int) -> list[tuple[Any, Any]]:
        """Return the column and the mask of so many packs in a row.

        Masks are slow on some processors, so only a lone pack has one. Of several, the first must fit, and
        any that would cross the edge is moved back over those before it.
        """
        if count == 1:
            return [(first, self.mask(first))]
        w = self.writer
        edge = w.sub(self.width, I64(LANES))
        later = (w.add(first, I64(c * LANES)) for c in range(1, count))
        return [(first, None), *((w.llvm("smin.i64", I64, column, edge), None) for column in later)]

    def mask(self, column: Any) -> Any:
        """Return the mask of the lanes that are inside the array, for the pack that starts at `column`."""
        return self.writer.below(self.writer.sub(self.width, column))

    def scalar(self, row: Any, column: Any) -> Any:
        return self.writer.load(self._address(row, column, self.across, REAL))

    def load(self, row: Any, column: Any, mask: Any) -> Any:
        """Return a pack from a row, which must be contiguous. Lanes outside the mask are 0."""
        address = self._address(row, column, I64(8), PACK)
        if mask is None:
            return self.writer.load(address, align=8)
        return self.writer.llvm(f"masked.load.v{LANES}f64.p0", PACK, address, I32(8), mask, PACK(None))

    def store(self, row: Any, column: Any, mask: Any, pack: Any) -> None:
        address = self._address(row, column, I64(8), PACK)
        if mask is None:
            self.writer.store(pack, address, align=8)
        else:
            self.writer.llvm(f"masked.store.v{LANES}f64.p0", ir.VoidType(), pack, address, I32(8), mask)

    def _address(self, row: Any, column: Any, across: Any, kind: Any) -> Any:
        w = self.writer
        offset = w.add(w.mul(row, self.down), w.mul(column, across))
        return w.bitcast(w.gep(self.start, [offset]), kind.as_pointer())
