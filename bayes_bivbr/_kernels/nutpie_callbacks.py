"""A tape as the C functions that nutpie calls.

Through Python, each gradient of a small model would cost more, and its chains would wait on each
other for the interpreter's lock.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from bayes_bivbr._kernels.jit import c_function
from bayes_bivbr._kernels.tape import WIDTH, run
from bayes_bivbr._utils.types import Array

if TYPE_CHECKING:
    from bayes_bivbr._kernels.recording import Tape

_FINE, _NOT_FINITE = 0, 3  # nutpie's codes; it counts the second as a divergence

# The parts of a tape as the C function gets it: one vector of 64-bit words, which starts with the
# bounds of its parts. Each chain that runs takes one of the memories, and marks it as busy.
_INSTRUCTIONS, _INDICES, _OUTPUTS, _BUSY, _MEMORIES, _END = range(6)


def as_words(tape: "Tape", chains: int) -> Array:
    """A tape as the C functions get it, with a memory for each of the chains that run at once."""
    parts = [
        tape.instructions.ravel(),
        np.pad(tape.indices, (0, tape.indices.size % 2)).view(np.int64),
        np.concatenate([places.ravel() for places in tape.outputs]),
        np.zeros(chains, np.int64),
        np.tile(tape.memory, chains).view(np.int64),
    ]
    bounds = np.cumsum([_END + 1, *map(len, parts)])
    return np.concatenate([bounds, *parts], dtype=np.int64)


@intrinsic
def _exchange(_context: Any, words: Any, place: Any, new: Any) -> Any:
    """Write a word and return the old one, in a step that no other thread can come between."""

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        start, offset, word = given
        address = builder.gep(start, [offset], source_etype=word.type)
        return builder.atomic_rmw("xchg", address, word, "seq_cst")

    return types.int64(words, types.int64, types.int64), generate


def _density(size: int, point: Any, gradient: Any, value: Any, words: Any) -> int:
    busy, chains = words[_BUSY], words[_MEMORIES] - words[_BUSY]
    free = 0
    while _exchange(words, busy + free, 1):
        free = (free + 1) % chains
    whole, length = carray(words, words[_END]), (words[_END] - words[_MEMORIES]) // chains
    memory = whole[words[_MEMORIES] + free * length :].view(np.float64)
    for place in range(size):
        memory[place] = point[place]
    instructions = whole[words[_INSTRUCTIONS] : words[_INDICES]].reshape(-1, WIDTH)
    run(instructions, whole[words[_INDICES] : words[_OUTPUTS]].view(np.uint32), memory)
    outputs = whole[words[_OUTPUTS] : busy]
    value[0] = memory[outputs[0]]
    finite = math.isfinite(value[0])
    for place in range(size):
        gradient[place] = memory[outputs[place + 1]]
        finite &= math.isfinite(gradient[place])
    _exchange(words, busy + free, 0)
    return _FINE if finite else _NOT_FINITE


def _keep(size: int, _size: int, point: Any, out: Any, _words: Any) -> int:
    for place in range(size):
        out[place] = point[place]
    return _FINE


def c_functions() -> tuple[Any, Any]:
    """The log density with its gradient, and the function that says what to keep of a draw."""
    doubles = types.CPointer(types.float64)
    words = types.CPointer(types.int64)
    count = types.int64
    return (
        c_function(_density, count(count, doubles, doubles, doubles, words)),
        c_function(_keep, count(count, count, doubles, doubles, words)),
    )
