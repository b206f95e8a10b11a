"""Turn a program's instructions into machine code, for simulations that are long enough to repay that.

Each section becomes one function of the cells and the streams, which does exactly what the interpreter does.
Only operations and numbers go into it, and none of a user's text.
"""

from collections.abc import Mapping
from functools import cache, lru_cache
from math import nan
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import cfunc, types
from numba.extending import intrinsic

from lpmdp.language.variables import SLACK
from lpmdp.mdp.states import Ints
from lpmdp.simulation import interpreter as do
from lpmdp.simulation.draws import GOLDEN, chance_of, drawn
from lpmdp.simulation.interpreter import fallible

REAL, WORD = ir.DoubleType(), ir.IntType(64)
SECTION = ir.FunctionType(WORD, [REAL.as_pointer(), WORD.as_pointer()])
COMPARISONS = dict(zip(range(do.LESS, do.UNEQUAL + 1), ("<", "<=", ">", ">=", "==", "!="), strict=True))
ROUNDINGS = {do.ABS: "fabs", do.FLOOR: "floor", do.CEIL: "ceil"}


@intrinsic
def call(typing: Any, address: Any, cells: Any, streams: Any) -> Any:
    """Within a kernel: run the section at an address."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        return builder.call(builder.inttoptr(arguments[0], SECTION.as_pointer()), data)

    return types.int64(address, cells, streams), write


@cache
def _helpers() -> dict[str, Any]:
    """What the sections call, for the operations that are not worth writing out."""
    return {
        "drawn": cfunc("f8(i8, f8, f8, f8)")(lambda law, x, y, chance: drawn(law, x, y, chance)),
        "fallible": cfunc("f8(i8, f8, f8)")(lambda operation, x, y: fallible(operation, x, y)),
        "chance": cfunc("f8(u8)")(lambda bits: chance_of(bits)),
    }


class MachineCode:
    """`addresses` are those of the sections, for as long as this object lives."""

    def __init__(self, module: Any, sections: int) -> None:
        target = binding.Target.from_default_triple()
        machine = target.create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
        )
        parsed = binding.parse_assembly(str(module))
        passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=2))
        passes.getModulePassManager().run(parsed, passes)
        self._engine = binding.create_mcjit_compiler(parsed, machine)
        self._engine.finalize_object()
        self.addresses = np.array(
            [self._engine.get_function_address(f"section{k}") for k in range(sections)], np.uint64
        )


def machine_code(
    code: Ints, sections: Ints, lists: Ints, constants: Mapping[int, float], scratch: set[int]
) -> MachineCode:
    """`constants` are cells that never change. `scratch` are those that only instructions read."""
    lines = tuple(map(tuple, code.tolist()))
    return _compiled(
        lines, tuple(sections.tolist()), tuple(lists.tolist()), tuple(constants.items()), frozenset(scratch)
    )


@lru_cache(maxsize=16)
def _compiled(code: Any, sections: Any, lists: Any, constants: Any, scratch: frozenset[int]) -> MachineCode:
    module, spans = ir.Module(), [range(*sections[k : k + 2]) for k in range(len(sections) - 1)]
    used = [{cell for line in span for cell in _cells_of(code[line], lists)} for span in spans]
    for k, span in enumerate(spans):
        private = scratch.difference(*used[:k], *used[k + 1 :]) & used[k]
        _Section(module, f"section{k}", lists, dict(constants), private).write(code, span)
    return MachineCode(module, len(spans))


def _cells_of(line: tuple[int, ...], lists: Any) -> tuple[int, ...]:
    """It may name too many."""
    return (
        (*line[1:3], *lists[line[3] : line[4]]) if line[0] in (do.ITEM, do.PLACE, do.DISCRETE) else line[1:]
    )


class _Section:
    """Writes one function. Its `private` cells, which no other section uses, can stay in registers."""

    def __init__(
        self,
        module: Any,
        name: str,
        lists: Any,
        constants: Mapping[int, float],
        private: set[int] | frozenset[int],
    ) -> None:
        self.module, self.lists, self.constants = module, lists, constants
        self.function = ir.Function(module, SECTION, name)
        for argument in self.function.args:
            argument.add_attribute("noalias")
        self.build = ir.IRBuilder(self.function.append_basic_block())
        self.private = {cell: self.build.alloca(REAL) for cell in sorted(private)}

    def write(self, code: Any, span: range) -> None:
        build = self.build
        landings = {
            code[line][3]: self.function.append_basic_block() for line in span if code[line][0] == do.SKIP
        }
        for line in (*span, span.stop):
            if line in landings:
                build.branch(landings[line])
                build.position_at_end(landings[line])
            if line == span.stop:
                build.ret(WORD(do.GOING))
            elif code[line][0] == do.SKIP:
                build.cbranch(
                    self._is_true(self._read(code[line][2])),
                    following := self.function.append_basic_block(),
                    landings[code[line][3]],
                )
                build.position_at_end(following)
            else:
                self._instruction(*code[line])

    def _place(self, cell: int) -> Any:
        return (
            self.private[cell]
            if cell in self.private
            else self.build.gep(self.function.args[0], [WORD(cell)])
        )

    def _read(self, cell: int) -> Any:
        return (
            REAL(self.constants[cell])
            if cell in self.constants
            else self.build.load(self._place(cell), typ=REAL)
        )

    def _is_true(self, x: Any) -> Any:
        return self.build.fcmp_unordered("!=", x, REAL(0))

    def _is_finite(self, x: Any) -> Any:
        return self.build.fcmp_ordered("<", self._intrinsic("fabs", x), REAL(np.inf))

    def _or_nan(self, condition: Any, x: Any) -> Any:
        return self.build.select(condition, x, REAL(nan))

    def _all(self, first: Any, *others: Any) -> Any:
        return self.build.and_(first, self._all(*others)) if others else first

    def _intrinsic(self, name: str, x: Any) -> Any:
        return self.build.call(
            self.module.declare_intrinsic(f"llvm.{name}", [REAL], ir.FunctionType(REAL, [REAL])), [x]
        )

    def _helper(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(REAL, [argument.type for argument in arguments])
        return self.build.call(
            self.build.inttoptr(WORD(_helpers()[name].address), kind.as_pointer()), arguments
        )

    def _instruction(self, operation: int, target: int, a: int, b: int, c: int) -> None:
        build, x = self.build, self._read(a)
        if operation < do.COPY or operation == do.ITEM:
            x = (
                self._item(x, b, c)
                if operation == do.ITEM
                else self._worked_out(operation, x, self._read(b), self._read(c))
            )
            build.store(x, self._place(target))
            return
        x = self._checked(operation, x, b, c)
        is_sound = self._all(self._is_finite(x), *([self._is_true(x)] if operation == do.REQUIRE else []))
        with build.if_then(build.not_(is_sound), likely=False):
            build.store(REAL(nan), self._place(target))
            build.ret(WORD(do.FAILED))
        if operation == do.END:
            with build.if_then(self._is_true(x)):
                build.ret(WORD(do.ENDED))
        elif operation == do.PAY:
            build.store(
                build.fadd(self._read(target), build.fmul(self._read(do.WEIGHT), x)), self._place(target)
            )
        elif operation != do.REQUIRE:
            build.store(x, self._place(target))

    def _worked_out(self, operation: int, x: Any, y: Any, z: Any) -> Any:
        build = self.build
        if operation <= do.MULTIPLY:
            return (build.fadd, build.fsub, build.fmul)[operation](x, y)
        if operation == do.IF:
            return self._or_nan(build.fcmp_ordered("ord", x, x), build.select(self._is_true(x), y, z))
        if operation in ROUNDINGS:
            return self._intrinsic(ROUNDINGS[operation], x)
        if operation in (do.MIN, do.MAX):
            result = build.select(build.fcmp_ordered("<" if operation == do.MIN else ">", y, x), y, x)
        elif operation in COMPARISONS:
            result = build.uitofp(build.fcmp_ordered(COMPARISONS[operation], x, y), REAL)
        else:
            result = (
                build.fdiv(x, y)
                if operation == do.DIVIDE
                else self._helper("fallible", WORD(operation), x, y)
            )
            result = self._or_nan(self._is_finite(result), result)
        return self._or_nan(build.fcmp_ordered("ord", x, y), result)

    def _item(self, x: Any, first: int, last: int) -> Any:
        found = REAL(nan)
        for k, cell in enumerate(self.lists[first:last]):
            found = self.build.select(self.build.fcmp_ordered("==", x, REAL(k)), self._read(cell), found)
        return found

    def _checked(self, operation: int, x: Any, b: int, c: int) -> Any:
        """The value of an operation that fails unless it is finite."""
        build, compare = self.build, self.build.fcmp_ordered
        if operation == do.WHOLE:
            whole = self._intrinsic("rint", x)
            is_near = compare("<=", self._intrinsic("fabs", build.fsub(x, whole)), REAL(SLACK))
            return self._or_nan(
                self._all(is_near, compare("<=", self._read(b), whole), compare("<=", whole, self._read(c))),
                whole,
            )
        if operation == do.CHANCE:
            stream = build.gep(self.function.args[1], [WORD(b)])
            build.store(bits := build.add(build.load(stream, typ=WORD), WORD(int(GOLDEN))), stream)
            return self._helper("chance", bits)
        if operation >= do.DRAW:
            return self._helper("drawn", WORD(operation - do.DRAW), x, self._read(b), self._read(c))
        if operation in (do.PLACE, do.DISCRETE):
            cells = [self._read(cell) for cell in self.lists[b:c]]
            pairs = list(zip(cells, cells[len(cells) // 2 :], strict=False))
            return (self._nearest if operation == do.PLACE else self._outcome)(x, pairs)
        return x

    def _nearest(self, x: Any, values: list[tuple[Any, Any]]) -> Any:
        build, place, least = self.build, REAL(nan), REAL(np.inf)
        for k, (value, slack) in enumerate(values):
            distance = self._intrinsic("fabs", build.fsub(value, x))
            is_nearer = self._all(
                build.fcmp_ordered("<", distance, least), build.fcmp_ordered("<=", distance, slack)
            )
            place, least = build.select(is_nearer, REAL(k), place), build.select(is_nearer, distance, least)
        return place

    def _outcome(self, chance: Any, outcomes: list[tuple[Any, Any]]) -> Any:
        build, compare, total, found = self.build, self.build.fcmp_ordered, REAL(0), REAL(nan)
        for value, probability in outcomes:
            found = build.select(
                self._all(compare(">", probability, REAL(0)), compare("<=", total, chance)), value, found
            )
            total = self._or_nan(compare(">=", probability, REAL(0)), build.fadd(total, probability))
        return self._or_nan(
            compare("<=", self._intrinsic("fabs", build.fsub(total, REAL(1))), REAL(1e-9)), found
        )
