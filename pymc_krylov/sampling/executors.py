"""Runs a job's spans here, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from itertools import islice
from typing import Any

from ..backend import limit_threads
from .jobs import Block, Job, Span
from .sinks import MemorySink, Sink

Advance = Callable[[int], None]
_WORKER_DRAWS = 16


def _batches(job: Job, sink: Sink, draws: int) -> Iterator[list[Span]]:
    batch: list[Span] = []
    for span in sink.pending(sequential=job.sequential):
        batch.append(span)
        if job.sequential or sum(each.stop - each.start for each in batch) >= draws:
            yield batch
            batch = []
    if batch:
        yield batch


def _commit(sink: Sink, blocks: Sequence[Block], advance: Advance) -> None:
    for block in blocks:
        sink.commit(block)
        advance(block.span.stop - block.span.start)
        if block.failure:
            raise block.failure


def _written(sink: Sink, blocks: Sequence[Block]) -> list[Block]:
    return [replace(sink.write(block), failure=block.failure) for block in blocks]


def run_here(job: Job, sink: Sink, advance: Advance) -> None:
    for spans in _batches(job, sink, job.batch(sink.layout.chains * sink.layout.draws)):
        _commit(sink, _written(sink, job.run(spans, sink.states.get(spans[0].chain))), advance)


def _task(job: Job, sink: Sink | None, spans: Sequence[Span], state: Any) -> list[Block]:
    with limit_threads(1):  # Dask runs one task in each of a worker's threads
        blocks = job.run(spans, state)
    return blocks if sink is None else _written(sink, blocks)


def _run_once(client: Any, job: Job, sink: Sink, advance: Advance) -> None:
    from distributed import as_completed

    # Scattering needs a worker. Waiting for a task also makes an adaptive cluster start one.
    client.submit(int, pure=False).result()
    (shared,) = client.scatter([job], broadcast=True, hash=False)
    writer, running = None if isinstance(sink, MemorySink) else sink, as_completed(loop=client.loop)
    submitted: set[Any] = set()
    batches = _batches(job, sink, _WORKER_DRAWS)
    queues = [batches]
    if job.sequential:  # one queue for each chain, with one span under way in each
        ordered = list(batches)
        queues = [iter([spans for spans in ordered if spans[0].chain == chain]) for chain in range(sink.layout.chains)]

    def submit(queue: Iterator[list[Span]]) -> None:
        # The workers are counted each time, since more may have joined.
        room = 1 if job.sequential else 3 * max(1, sum(client.nthreads().values())) - len(submitted)
        for spans in islice(queue, max(room, 0)):
            future = client.submit(_task, shared, writer, spans, sink.states.get(spans[0].chain), pure=False)
            submitted.add(future)
            running.add(future)

    try:
        for queue in queues:
            submit(queue)
        for future in running:
            _commit(sink, blocks := future.result(), advance)
            submitted.remove(future)
            submit(queues[blocks[0].span.chain if job.sequential else 0])
    finally:
        client.cancel([*submitted, shared])


def run_on_cluster(client: Any, job: Job, sink: Sink, advance: Advance) -> None:
    """Dask repeats the tasks of a worker that dies. If the set-up was lost with it, it is sent again."""
    fruitless = 0
    while True:
        before = sink.counts.sum()
        try:
            return _run_once(client, job, sink, advance)
        except CancelledError:
            if (fruitless := fruitless + 1 if sink.counts.sum() == before else 0) == 3:
                raise
