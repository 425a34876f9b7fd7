"""From a PyTensor graph to a tape.

Each variable of the graph becomes either a constant array or `Slots`, an array of places in the
tape's memory. An Op that only moves values is applied to those places now, and costs nothing later.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy.linalg import solve_triangular

from bayes_bivbr._kernels.formulas import FORMULAS, REDUCTIONS
from bayes_bivbr._kernels.jit import c_function
from bayes_bivbr._kernels.op import KernelOp
from bayes_bivbr._kernels.packing import as_doubles, check_lengths
from bayes_bivbr._kernels.tape import WIDTH, Code, run
from bayes_bivbr._utils.types import Array, Tensor

_MOVE_THE_FIRST = ("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "Split", "Alloc")
_KEEP_THE_FIRST = (
    "SpecifyShape",
    "ViewOp",
    "DisconnectedGrad",
    "Assert",
    "TensorFromScalar",
    "ScalarFromTensor",
    "TransformedValue",
    "DeepCopyOp",
)


class Slots(NamedTuple):
    """A value that depends on the tape's input."""

    places: Array


Value = Slots | Array


@dataclass(frozen=True)
class Tape:
    """A recorded function of one vector."""

    instructions: Array
    indices: Array
    memory: Array  # the input's place comes first
    outputs: list[Array]  # the places of each result
    kernel_data: list[Array]  # the instructions hold these arrays' addresses

    def function(self) -> Callable[[Array], list[Array]]:
        """A function with a memory of its own, for one thread."""
        memory = self.memory.copy()

        def evaluate(point: Array) -> list[Array]:
            memory[: len(point)] = point
            run(self.instructions, self.indices, memory)
            return [memory[places] for places in self.outputs]

        return evaluate

    def with_gradient(self) -> Callable[[Array], tuple[float, Array]]:
        """Likewise, for a tape whose outputs are a value and its gradient."""
        evaluate = self.function()

        def both(point: Array) -> tuple[float, Array]:
            value, gradient = evaluate(point)
            return float(value), gradient

        return both


def _shape(value: Value) -> tuple[int, ...]:
    return np.shape(value.places if isinstance(value, Slots) else value)


def _moved(value: Value, move: Callable[[Array], Array]) -> Value:
    return Slots(move(value.places)) if isinstance(value, Slots) else move(np.asarray(value))


def _transposed(value: Value) -> Value:
    return _moved(value, lambda array: array.swapaxes(-1, -2))


def _in_rows(value: Slots, axes: Sequence[int] | None) -> Array:
    """The places, with some axes joined into a last one."""
    axes = range(value.places.ndim) if axes is None else axes
    last = np.moveaxis(value.places, axes, range(-len(axes), 0))
    return last.reshape(*last.shape[: last.ndim - len(axes)], -1)


def in_single_precision(matrices: Array) -> Array:
    """Rounded so that a tape can store them in half the space.

    In a large network, a product with constant matrices takes as long as memory needs to read them.
    """
    return matrices.astype(np.float32).astype(float)


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Array]:
    storage: list[Any] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [np.asarray(cell[0]) for cell in storage]


def _constant(node: Apply, inputs: Sequence[Any]) -> list[Array]:
    """PyTensor keeps a small whole number as int8, whose log NumPy takes in half precision."""
    if type(node.op).__name__ == "Elemwise" and node.outputs[0].type.dtype.startswith("float"):
        inputs = [np.asarray(value, float) for value in inputs]
    return _perform(node, inputs)


class _Recorder:
    """Writes instructions. One that was written before is not repeated."""

    def __init__(self, input_size: int) -> None:
        self.memory, self.size = [np.zeros(input_size)], input_size
        self.indices, self.index_count = [np.zeros(0, np.uint32)], 0
        self.instructions: list[tuple[int, ...]] = []
        self.kernel_data: list[Array] = []
        self.known: dict[Any, int] = {}

    def _reserve(self, key: Any, content: Array) -> int:
        self.known[key] = self.size
        self.memory.append(content.ravel())
        self.size += content.size
        return self.known[key]

    def emit(self, code: Code, shape: tuple[int, ...], *arguments: int) -> Slots:
        count = int(np.prod(shape))
        if (key := (code, count, *arguments)) not in self.known:
            row = (code, self._reserve(key, np.zeros(count)), count, *arguments)
            self.instructions.append(row + (0,) * (WIDTH - len(row)))
        return Slots(self.known[key] + np.arange(count).reshape(shape))

    def places(self, value: Value) -> Array:
        if isinstance(value, Slots):
            return value.places
        numbers = np.asarray(value, float)
        if (key := numbers.tobytes()) not in self.known:
            self._reserve(key, numbers)
        return self.known[key] + np.arange(numbers.size).reshape(numbers.shape)

    def start(self, value: Value, shape: tuple[int, ...]) -> int:
        """Where a value, broadcast to a shape, lies in one run. It is gathered if need be."""
        places = self.places(_moved(value, lambda array: np.broadcast_to(array, shape))).ravel()
        if (np.diff(places) == 1).all():
            return int(places[0]) if places.size else 0
        if (key := ("gathered", places.tobytes())) not in self.known:
            gathered = self.emit(Code.Gather, places.shape, self.index_count)
            self.indices.append(places.astype(np.uint32))
            self.index_count += places.size
            self.known[key] = int(gathered.places[0])
        return self.known[key]

    def value_by_value(self, name: str, *inputs: Value) -> Value:
        shape, apply = np.broadcast_shapes(*map(_shape, inputs)), self.value_by_value
        last = inputs[-1]
        if name in ("Second", "Identity", "Cast") or (name in ("Add", "Mul") and len(inputs) == 1):
            return _moved(last, lambda array: np.broadcast_to(array, shape))
        if name in ("Add", "Mul") and len(inputs) > 2:
            return reduce(lambda a, b: apply(name, a, b), inputs)
        if name in FORMULAS:
            return FORMULAS[name](apply, *inputs)
        if (
            name == "Pow"
            and not isinstance(last, Slots)
            and np.ptp(last) == 0
            and last.max() in (1, 2)
        ):
            return apply("Mul", *[inputs[0]] * int(last.max()))
        if name not in Code.__members__:
            raise NotImplementedError(f"A tape has no instruction for {name}.")
        return self.emit(Code[name], shape, *(self.start(value, shape) for value in inputs))

    def matrix_product(self, left: Value, right: Value) -> Value:
        """As `numpy.matmul`."""
        if len(_shape(right)) == 1:
            column = _moved(right, lambda array: array[:, None])
            return _moved(self.matrix_product(left, column), lambda array: array[..., 0])
        if len(_shape(left)) == 1:
            row = _moved(left, lambda array: array[None])
            return _moved(self.matrix_product(row, right), lambda array: array[..., 0, :])
        (rows, inner), columns = _shape(left)[-2:], _shape(right)[-1]
        if columns == 1 < rows:  # the machine takes four columns at once
            return _transposed(self.matrix_product(_transposed(right), _transposed(left)))
        batch = np.broadcast_shapes(_shape(left)[:-2], _shape(right)[:-2])
        code, shape, right = Code.Product, (*batch, columns, inner), _transposed(right)
        if not isinstance(right, Slots) and (right == in_single_precision(right)).all():
            code, right = Code.SingleProduct, as_doubles(np.broadcast_to(right, shape).astype("f"))
            shape = right.shape
        first = self.start(left, (*batch, rows, inner))
        second = self.start(right, shape)
        return self.emit(code, (*batch, rows, columns), first, second, rows, columns, inner)

    def total(self, value: Slots, axes: Sequence[int] | None) -> Value:
        rows = _in_rows(value, axes)
        return self.matrix_product(Slots(rows), np.ones(rows.shape[-1]))

    def reduction(self, name: str, value: Slots, axes: Sequence[int] | None) -> Value:
        """Join the two halves of each row, until one value is left."""
        (join, neutral), rows = REDUCTIONS[name], _in_rows(value, axes)
        while (count := rows.shape[-1]) != 1:
            spare = self.places(np.full((*rows.shape[:-1], count % 2 if count else 2), neutral))
            halves = np.split(np.concatenate([rows, spare], axis=-1), 2, axis=-1)
            rows = self.places(self.value_by_value(join, *map(Slots, halves)))
        return Slots(rows[..., 0])

    def checked(self, log_density: Value, *conditions: Value) -> Value:
        """As in PyMC's compiled functions, a parameter out of its bounds has no density."""
        for holds in conditions:
            if isinstance(holds, Slots) or not np.all(holds):
                log_density = self.value_by_value("Switch", holds, log_density, np.array(-np.inf))
        return log_density

    def solved(self, node: Apply, matrix: Array, right: Value) -> Value:
        """A system with a constant triangular matrix, by its inverse."""
        op, identity = getattr(node.op, "core_op", node.op), np.eye(matrix.shape[-1])
        options = {"lower": op.lower, "unit_diagonal": op.unit_diagonal}
        inverse = solve_triangular(matrix, np.broadcast_to(identity, matrix.shape), **options)
        if op.b_ndim == 2:
            return self.matrix_product(inverse, right)
        columns = self.matrix_product(inverse, _moved(right, lambda array: array[..., None]))
        return _moved(columns, lambda array: array[..., 0])

    def scatter(self, node: Apply, whole: Value, part: Value, *given: Any) -> Value:
        """Add to the entries that an index names, perhaps many times, as its gradient does."""
        layout = getattr(node.op, "idx_list", None)
        index: Any = tuple(given if layout is None else indices_from_subtensor(given, layout))
        size = int(np.prod(_shape(whole)))
        targets = np.arange(size).reshape(_shape(whole))[index]
        sources = np.broadcast_to(self.places(part), targets.shape).ravel()
        order, counts = np.argsort(targets.ravel()), np.bincount(targets.ravel(), minlength=size)
        table = np.full((size, counts.max()), self.places(np.zeros(())))
        table[np.arange(counts.max()) < counts[:, None]] = sources[order]
        added = self.total(Slots(table.reshape(*_shape(whole), -1)), [-1])
        return self.value_by_value("Add", whole, added)

    def update(self, node: Apply, whole: Value, part: Value, *index: Any) -> Value:
        """Set or add to a part of an array."""
        if node.op.set_instead_of_inc:
            return Slots(_perform(node, [self.places(whole), self.places(part), *index])[0])
        zero = self.places(np.zeros(()))
        nothing = np.full(_shape(whole), zero)
        added = Slots(_perform(node, [nothing, self.places(part) - zero, *index])[0])
        is_zero = not isinstance(whole, Slots) and not np.any(whole)
        return added if is_zero else self.value_by_value("Add", whole, added)

    def kernel(self, op: KernelOp, parameters: Value, *data: Any) -> list[Value]:
        arrays = [np.ascontiguousarray(values, float) for values in data]
        check_lengths(*arrays)
        self.kernel_data += arrays
        (size,), address = _shape(parameters), c_function(type(op).entry).address
        start, pointers = self.start(parameters, (size,)), [a.ctypes.data for a in arrays]
        out = self.emit(Code.Kernel, (size + 1,), start, address, *pointers).places
        return [Slots(out[0, ...]), Slots(out[1:])]

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        op = getattr(node.op, "core_op", node.op)
        name = type(op).__name__
        scalar = type(op.scalar_op).__name__ if name == "Elemwise" else ""
        if name == "CheckParameterValue":
            return [self.checked(*inputs)]
        if name in _KEEP_THE_FIRST:
            return [inputs[0]]
        if name in ("Shape", "Shape_i"):
            return _perform(node, [np.broadcast_to(0.0, _shape(inputs[0]))])
        if scalar == "Second":
            return [self.value_by_value(scalar, *inputs)]
        is_variable = [isinstance(value, Slots) for value in inputs]
        if not any(is_variable):
            return _constant(node, inputs)
        if scalar:
            return [self.value_by_value(scalar, *inputs)]
        if name in _MOVE_THE_FIRST and not any(is_variable[1:]):
            return [Slots(a.astype(int)) for a in _perform(node, [inputs[0].places, *inputs[1:]])]
        if name == "MakeVector":
            return [Slots(np.array([self.places(value) for value in inputs]))]
        if name == "Join":
            axis = op.axis if hasattr(op, "axis") else int(inputs.pop(0))
            return [Slots(np.concatenate([self.places(value) for value in inputs], axis))]
        if name == "IncSubtensor":
            return [self.update(node, *inputs)]
        if name == "AdvancedIncSubtensor" and not any(is_variable[2:]):
            return [(self.update if op.set_instead_of_inc else self.scatter)(node, *inputs)]
        if name == "SolveTriangular" and not is_variable[0]:
            return [self.solved(node, *inputs)]
        if name in REDUCTIONS:
            return [self.reduction(name, inputs[0], op.axis)]
        if isinstance(node.op, OpFromGraph):
            return self.graph(dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
        if name == "Dot":
            return [self.matrix_product(*inputs)]
        if name == "Sum":
            return [self.total(inputs[0], op.axis)]
        if isinstance(op, KernelOp):
            return self.kernel(op, *inputs)
        raise NotImplementedError(f"A tape has no instruction for {node.op}.")

    def graph(self, inputs: dict[Tensor, Value], outputs: Sequence[Tensor]) -> list[Value]:
        """Record all that leads from some inputs to some outputs."""
        values = dict(inputs)

        def value_of(variable: Tensor) -> Value:
            if isinstance(variable, SharedVariable):
                return variable.get_value(borrow=True)
            return variable.data if isinstance(variable, Constant) else values[variable]

        for node in toposort(outputs):
            results = self.apply(node, [value_of(variable) for variable in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        return [value_of(variable) for variable in outputs]


def record(shapes: dict[Tensor, tuple[int, ...]], outputs: list[Tensor]) -> Tape:
    """The tape of some outputs. Its input is the variables of `shapes`, flattened and joined."""
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    recorder, starts = _Recorder(sum(sizes)), np.cumsum([0, *sizes])
    inputs: dict[Tensor, Value] = {
        variable: Slots(start + np.arange(size).reshape(shape))
        for (variable, shape), start, size in zip(shapes.items(), starts, sizes, strict=False)
    }
    with np.errstate(all="ignore"):
        places = [recorder.places(value) for value in recorder.graph(inputs, outputs)]
    return Tape(
        instructions=np.array(recorder.instructions, np.intp).reshape(-1, WIDTH),
        indices=np.concatenate(recorder.indices),
        memory=np.concatenate(recorder.memory),
        outputs=places,
        kernel_data=recorder.kernel_data,
    )
