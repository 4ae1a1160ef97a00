"""A parallel loop inside a kernel, on torch's OpenMP threads."""

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir
from llvmlite.binding import get_process_triple
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from kla.ops.runtime.cpu.simd import Typed

Team = tuple[int, int]  # the address of GOMP_parallel, and the number of threads

_I32 = ir.IntType(32)
_WORKER = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
_GOMP_PARALLEL = ir.FunctionType(ir.VoidType(), [_WORKER.as_pointer(), cgutils.voidptr_t, _I32, _I32])
_FLUSH_TO_ZERO = 0x8040  # MXCSR's bits for results and for operands


@intrinsic
def for_each(
    typing: Context, team: types.Type, function: types.Dispatcher, tasks: types.Type, args: types.Tuple
) -> Typed:
    """Cut `tasks`, which is (start, stop, shares), into even shares, and call `function(start, stop, *args)` on each.

    Denormals count as zero there. Return whether a call raised an error.
    """
    called = function.get_call_type(typing, (types.intp, types.intp, *args), {})
    compiled = function.dispatcher.overloads[called.args]

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple) -> ir.Value:
        context.add_linking_libs([compiled.library])
        job = cgutils.make_anonymous_struct(builder, [cgutils.intp_t(0), cgutils.false_bit, *values[2:]])
        worker = ir.Function(builder.module, _WORKER, builder.module.get_unique_name("worker"))
        worker.linkage = "internal"
        worker.attributes.add("noinline")
        _emit_worker(context, worker, job.type, compiled)

        start, threads = cgutils.unpack_tuple(builder, values[0])
        shares, shared = builder.extract_value(values[2], 2), cgutils.alloca_once_value(builder, job)
        address = builder.bitcast(shared, cgutils.voidptr_t)
        several = builder.and_(*(builder.icmp_signed(">", n, n.type(1)) for n in (threads, shares)))
        with builder.if_else(several) as (together, alone):
            with together:  # always the whole team, since OpenMP ends the threads that a smaller one leaves out
                parallel = builder.inttoptr(start, _GOMP_PARALLEL.as_pointer())
                builder.call(parallel, [worker, address, builder.trunc(threads, _I32), _I32(0)])
            with alone:
                builder.call(worker, [address])
        return builder.load(cgutils.gep_inbounds(builder, shared, 0, 1))

    return types.boolean(team, function, types.UniTuple(types.intp, 3), args), emit


def _emit_worker(context: BaseContext, worker: ir.Function, job_type: ir.Type, compiled: CompileResult) -> None:
    """Each thread takes the next share until none is left, so one that starts late holds up nobody."""
    entry, take, work, done = (worker.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(entry)
    job = builder.bitcast(worker.args[0], job_type.as_pointer())
    taken, failed, tasks, args = (cgutils.gep_inbounds(builder, job, 0, field) for field in range(4))
    start, stop, shares = cgutils.unpack_tuple(builder, builder.load(tasks))
    with _without_denormals(builder):
        builder.branch(take)

        builder.position_at_end(take)
        share = builder.atomic_rmw("add", taken, cgutils.intp_t(1), "monotonic")
        builder.cbranch(builder.icmp_signed("<", share, shares), work, done)

        builder.position_at_end(work)
        count, ends = builder.sub(stop, start), (share, builder.add(share, share.type(1)))
        bounds = [builder.add(start, builder.sdiv(builder.mul(count, end), shares)) for end in ends]
        arguments = [*bounds, *cgutils.unpack_tuple(builder, builder.load(args))]
        status, _ = context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, arguments)
        with builder.if_then(status.is_error):
            builder.store(cgutils.true_bit, failed)
        builder.branch(take)

        builder.position_at_end(done)
    builder.ret_void()


@contextmanager
def _without_denormals(builder: ir.IRBuilder) -> Iterator[None]:
    """On x86 they are a hundred times slower, and a decaying belief passes through them.

    Each worker sets this for itself: a thread that OpenMP starts would keep its parent's mode for good.
    """
    if not get_process_triple().startswith("x86_64"):
        yield
        return
    kind, before, flushing = ir.FunctionType(ir.VoidType(), [_I32.as_pointer()]), *map(builder.alloca, (_I32, _I32))
    read, write = (cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{n}mxcsr") for n in ("st", "ld"))
    builder.call(read, [before])
    builder.store(builder.or_(builder.load(before), _I32(_FLUSH_TO_ZERO)), flushing)
    builder.call(write, [flushing])
    yield
    builder.call(write, [before])
