"""A binary heap of integers with the least on top, for kernels. The caller keeps its length."""

from ...solver._arithmetic import inlined
from ..native._lanes import Pointer


@inlined
def push(heap: Pointer, length: int, item: int) -> None:
    place = length
    while place > 0 and heap[(place - 1) // 2] > item:
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place] = item


@inlined
def pop(heap: Pointer, length: int) -> int:
    least = heap[0]
    last = heap[length - 1]
    place = 0
    while 2 * place + 2 < length:
        child = 2 * place + 1
        child += heap[child + 1] < heap[child]
        if heap[child] >= last:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = last
    return least
