"""A parallel loop inside a kernel, on torch's threads.

`launch` reaches them through Python, whose lock takes longer to change hands than a decoded token's product takes.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from kla.ops.cpu.simd import Typed

_I32 = ir.IntType(32)
_WORKER = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
_GOMP_PARALLEL = ir.FunctionType(ir.VoidType(), [_WORKER.as_pointer(), cgutils.voidptr_t, _I32, _I32])


@intrinsic
def for_each(typing: Context, team: types.Type, function: types.Type, tasks: types.Type, args: types.Tuple) -> Typed:
    """Call the subroutine `function(task, *args)` for each task. `team` is a `launch.Team`."""
    called = function.get_call_type(typing, (types.intp, *args), {})
    compiled = function.dispatcher.overloads[called.args]

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple) -> None:
        context.add_linking_libs([compiled.library])
        # What the threads share: the number of tasks taken, that of all tasks, and the arguments.
        job = cgutils.make_anonymous_struct(builder, [cgutils.intp_t(0), values[2], values[3]])
        worker = ir.Function(builder.module, _WORKER, builder.module.get_unique_name("worker"))
        worker.linkage = "internal"
        _emit_worker(context, worker, job.type, compiled)

        start, threads = cgutils.unpack_tuple(builder, values[0])
        shared = builder.bitcast(cgutils.alloca_once_value(builder, job), cgutils.voidptr_t)
        several = builder.and_(*(builder.icmp_signed(">", n, n.type(1)) for n in (threads, values[2])))
        with builder.if_else(several) as (together, alone):
            with together:
                parallel = builder.inttoptr(start, _GOMP_PARALLEL.as_pointer())
                builder.call(parallel, [worker, shared, builder.trunc(threads, _I32), _I32(0)])
            with alone:
                builder.call(worker, [shared])

    return types.none(team, function, types.intp, args), emit


def _emit_worker(context: BaseContext, worker: ir.Function, job_type: ir.Type, compiled: CompileResult) -> None:
    """Each thread takes the next task until none is left, so one that starts late holds up nobody."""
    entry, take, work, done = (worker.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(entry)
    job = builder.bitcast(worker.args[0], job_type.as_pointer())
    taken, tasks, args = (cgutils.gep_inbounds(builder, job, 0, field) for field in range(3))
    builder.branch(take)

    builder.position_at_end(take)
    task = builder.atomic_rmw("add", taken, cgutils.intp_t(1), "monotonic")
    builder.cbranch(builder.icmp_signed("<", task, builder.load(tasks)), work, done)

    builder.position_at_end(work)
    arguments = [task, *cgutils.unpack_tuple(builder, builder.load(args))]
    context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, arguments)
    builder.branch(take)

    builder.position_at_end(done)
    builder.ret_void()
