"""Shorter instructions for the commonest statements, so that the first run compiles sooner.

For an index, a slice or a loop, numba writes fifty to a hundred LLVM instructions, nearly all of which LLVM
then removes. Writing, parsing and removing them took half the time of compiling. The instructions here do the
same as numba's, and any statement that is not listed is left to it.
"""

import copy
import operator
from collections import Counter
from functools import cache
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import ReconstructSSA
from numba.np.arrayobj import load_item, store_item

from streamslds.kernel.views import INDEX, View

_NUMBERS = (types.Integer, types.Float)
_RANGE, _ITERATOR = types.range_state64_type, types.range_iter64_type
_PURE = frozenset({"insertvalue", "extractvalue", "getelementptr", "load", "bitcast", "inttoptr", "mul"})


def _extreme_type(function: Any, arguments: Any) -> Any:
    """Return the type of a `min` or `max` of two ordinary numbers, and None for any other call."""
    if getattr(function, "typing_key", None) not in (min, max) or len(arguments) != 2:
        return None
    kinds = {types.unliteral(each) for each in arguments}
    return None if kinds - {types.int64, types.float64} else kinds.pop() if len(kinds) == 1 else types.float64


@cache
def remembering(typing: Any) -> Any:
    """Return a typing context that looks up each call once. numba tries every overload each time."""
    known: dict[Any, Any] = {}

    def resolve_function_type(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, str):  # The operations with names take constants, not types.
            return typing.resolve_function_type(function, arguments, keywords)
        if common := _extreme_type(function, arguments):  # numba would compile a function for it.
            return common(common, common)
        if known.get(key := (function, *arguments)) is None:
            known[key] = typing.resolve_function_type(function, arguments, keywords)
        return known[key]

    twin = copy.copy(typing)
    twin.resolve_function_type, twin.refresh = resolve_function_type, typing.refresh
    return twin


def _operands(instruction: Any) -> Any:
    return (
        [value for value, _ in instruction.incomings] if instruction.opname == "phi" else instruction.operands
    )


class _Lower(Lower):
    def lower_block(self, block: Any) -> None:
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                self._assign(statement)
            elif isinstance(statement, ir.SetItem | ir.StaticSetItem):
                self._set_item(statement)
            else:
                self.lower_inst(statement)
        self.post_block(block)

    def post_lower(self) -> None:
        """Drop what nothing uses, such as a view that was only indexed, before it is written out as text."""
        super().post_lower()
        blocks = self.function.blocks
        uses = Counter(
            id(value) for block in blocks for each in block.instructions for value in _operands(each)
        )
        for block in reversed(blocks):
            kept = []
            for each in reversed(block.instructions):
                if each.opname in _PURE and not uses[id(each)]:
                    uses.subtract(map(id, each.operands))
                else:
                    kept.append(each)
            block.instructions[:] = kept[::-1]

    def _pack(self, kind: Any, *parts: Any) -> Any:
        value = self.context.get_constant_null(kind)
        for i, part in enumerate(parts):
            value = self.builder.insert_value(value, part, i)
        return value

    def _assign(self, statement: Any) -> None:
        name, source = statement.target.name, statement.value
        kind, value = self.typeof(name), None
        if isinstance(source, ir.Expr) and (shortcut := getattr(self, f"_write_{source.op}", None)):
            value = shortcut(source, kind)
        if value is None:
            value = self.lower_assign(kind, statement)
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def _cast(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _view(self, variable: Any) -> View:
        return View.of(self.context, self.builder, self.typeof(variable.name), self.loadvar(variable.name))

    def _index(self, variable: Any) -> Any:
        """Return an integer's value, a slice of such values, a tuple of these, or None for anything else."""
        if isinstance(self.typeof(variable.name), types.Integer):
            return self._cast(variable, types.intp)
        return getattr(self.loadvar(variable.name), "as_index", None)

    def _indexed(self, array: Any, index: Any, kind: Any) -> View | None:
        if index is None or type(self.typeof(array.name)) is not types.Array:
            return None
        if (found := self._index(index)) is None:
            return None
        return self._view(array).part(self.builder, kind, found if isinstance(found, tuple) else [found])

    def _set_item(self, statement: Any) -> None:
        index = statement.index if isinstance(statement, ir.SetItem) else statement.index_var
        kind, given = self.typeof(statement.target.name), self.typeof(statement.value.name)
        single = isinstance(given, types.Number | types.Boolean | types.Record)
        if not single or (part := self._indexed(statement.target, index, kind)) is None:
            self.lower_inst(statement)
            return
        value = self._cast(statement.value, kind.dtype)
        if not part.shape:
            store_item(self.context, self.builder, kind, value, part.data)
            return
        part = part._replace(kind=kind.copy(ndim=len(part.shape), layout="A"))
        with cgutils.loop_nest(self.builder, part.shape, INDEX) as places:
            store_item(self.context, self.builder, kind, value, part.address(self.builder, places))

    # Each method below writes one kind of expression and returns its value, or None to leave it to numba.

    def _write_getitem(self, expr: Any, kind: Any) -> Any:
        index = expr.index if expr.op == "getitem" else expr.index_var
        if (part := self._indexed(expr.value, index, kind)) is None:
            return None
        if part.shape:
            return part.value(self.context, self.builder)
        array = self.typeof(expr.value.name)
        item = load_item(self.context, self.builder, array, part.data)
        return self.context.cast(self.builder, item, array.dtype, kind)

    _write_static_getitem = _write_getitem

    def _write_build_tuple(self, expr: Any, kind: Any) -> Any:
        value, indices = self.lower_expr(kind, expr), [self._index(item) for item in expr.items]
        if indices and not any(index is None or isinstance(index, tuple) for index in indices):
            value.as_index = tuple(indices)
        return value

    def _write_binop(self, expr: Any, kind: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        function = expr.fn if expr.op == "binop" else expr.immutable_fn
        if function is operator.pow or not all(isinstance(each, _NUMBERS) for each in signature.args):
            return None
        values = [self._cast(*pair) for pair in zip((expr.lhs, expr.rhs), signature.args, strict=True)]
        try:
            write = self.context.get_function(function, signature)
        except NotImplementedError:
            return None
        return self.context.cast(self.builder, write(self.builder, values), signature.return_type, kind)

    _write_inplace_binop = _write_binop

    def _write_call(self, expr: Any, kind: Any) -> Any:
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        given = [self.typeof(each.name) for each in expr.args]
        if expr.vararg or expr.kws:
            return None
        if function is len and isinstance(given[0], types.Array) and kind == types.intp:
            return self._view(expr.args[0]).shape[0]
        whole = all(each == types.none or isinstance(each, types.Integer) for each in given)
        if function is slice and len(given) == 2 and whole:
            start, stop = (
                None if each == types.none else self._index(end)
                for each, end in zip(given, expr.args, strict=True)
            )
            value = self._pack(kind, start or INDEX(0), stop or INDEX(types.intp.maxval), INDEX(1))
            value.as_index = slice(start, stop)
            return value
        if function is range and kind == _RANGE and len(given) < 3:
            return self._pack(kind, *[INDEX(0), *map(self._index, expr.args)][-2:], INDEX(1))
        if common := _extreme_type(self.typeof(expr.func.name), given):
            one, other = (self._cast(each, common) for each in expr.args)
            compare = self.builder.fcmp_ordered if common == types.float64 else self.builder.icmp_signed
            found = self.builder.select(compare("<" if function is min else ">", other, one), other, one)
            return self.context.cast(self.builder, found, common, kind)
        return None

    def _write_getiter(self, expr: Any, kind: Any) -> Any:
        """Start a loop over a range, which compares its counter with the end and so needs no count."""
        if self.typeof(expr.value.name) != _RANGE:
            return None
        b, span = self.builder, self.loadvar(expr.value.name)
        start, stop, step = (b.extract_value(span, i) for i in range(3))
        return self._pack(kind, cgutils.alloca_once_value(b, start), stop, step)

    def _write_iternext(self, expr: Any, kind: Any) -> Any:
        if self.typeof(expr.value.name) != _ITERATOR:
            return None
        b, iterator = self.builder, self.loadvar(expr.value.name)
        counter, stop, step = (b.extract_value(iterator, i) for i in range(3))
        now = b.load(counter)
        b.store(b.add(now, step, flags=["nsw"]), counter)
        rising = b.icmp_signed(">", step, step.type(0))
        more = b.select(rising, b.icmp_signed("<", now, stop), b.icmp_signed(">", now, stop))
        return self._pack(kind, now, more)

    def _write_pair_first(self, expr: Any, kind: Any) -> Any:
        return self.builder.extract_value(self.loadvar(expr.value.name), int(expr.op == "pair_second"))

    _write_pair_second = _write_pair_first


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    """Stands in for numba's pass of lowering."""

    _name = "short_lowering"
    lowering_class = _Lower


@register_pass(mutates_CFG=False, analysis_only=False)
class OneTypeAName(FunctionPass):
    """Stands in for numba's renaming of each assignment, which lets a variable change its type.

    None here does, but numba would give one that starts as a named constant the type of that value alone.
    """

    _name = "one_type_a_name"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in list(block.find_insts(ir.Assign)):
                if isinstance(statement.value, ir.Global | ir.FreeVar) and not statement.target.is_temp:
                    constant = block.scope.make_temp(statement.loc)
                    block.body.insert(
                        block.body.index(statement), ir.Assign(statement.value, constant, statement.loc)
                    )
                    statement.value = constant
        return True


STAND_INS = {NativeLowering: ShortLowering, ReconstructSSA: OneTypeAName}
