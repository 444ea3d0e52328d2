"""cupy.cuda.cublas: products on raw column-major addresses, under cuBLAS's rules."""

import ctypes
import operator
import threading

import numpy as np

from tests.standin.machine import entered
from tests.standin.memory import window
from tests.standin.streams import current_queue

CUBLAS_OP_N, CUBLAS_OP_T = 0, 1
CUBLAS_GEMM_DEFAULT = -1
CUBLAS_COMPUTE_32F, CUBLAS_COMPUTE_32F_PEDANTIC = 68, 69
CUBLAS_COMPUTE_64F, CUBLAS_COMPUTE_64F_PEDANTIC = 70, 71

_DTYPES = {0: np.dtype("f"), 1: np.dtype("d"), 4: np.dtype("F"), 5: np.dtype("D")}  # by cudaDataType
_COMPUTE = {"f": (68, 69), "d": (70, 71)}
_product = np.matmul  # tests replace it to make a faulty card


def _handle():
    """One for each thread and device."""
    with entered() as machine:
        machine.check(machine.thread.device)
        return threading.get_native_id() << 4 | machine.thread.device


def getVersion(handle):
    return 130000


def gemmEx(
    handle,
    transa,
    transb,
    m,
    n,
    k,
    alpha,
    A,
    Atype,
    lda,
    B,
    Btype,
    ldb,
    beta,
    C,
    Ctype,
    ldc,
    computeType,
    algo,
):
    a, b, c = (A, Atype, lda, 0), (B, Btype, ldb, 0), (C, Ctype, ldc, 0)
    gemmStridedBatchedEx(handle, transa, transb, m, n, k, alpha, *a, *b, beta, *c, 1, computeType, algo)


def gemmStridedBatchedEx(
    handle, transa, transb, m, n, k, alpha, A, Atype, lda, strideA, B, Btype, ldb, strideB,
    beta, C, Ctype, ldc, strideC, batchCount, computeType, algo,
):  # fmt: skip
    with entered() as machine:
        queue = current_queue(machine)

        def require(condition, problem):
            if not condition:
                machine.refuse(f"cuBLAS: {problem}")

        require(handle == _handle(), "the handle is another thread's or another device's")
        sizes = [operator.index(size) for size in (m, n, k, lda, ldb, ldc, batchCount)]
        require(all(0 < size < 2**31 for size in sizes), f"a size among {sizes} is not a positive int")
        require(Atype == Btype == Ctype and Ctype in _DTYPES, f"data types {Atype}, {Btype}, {Ctype}")
        dtype = _DTYPES[Ctype]
        require(computeType in _COMPUTE[dtype.char.lower()], f"compute type {computeType} for {dtype}")
        require({transa, transb} <= {0, 1} and algo == CUBLAS_GEMM_DEFAULT, "unknown operation or algorithm")
        require(batchCount == 1 or strideC, "the products of a batch overlap")

        def matrix(ptr, rows, columns, lead, stride, transposed):
            if transposed:
                rows, columns = columns, rows
            require(lead >= rows, f"leading dimension {lead} is below the {rows} rows")
            require(stride >= 0, f"negative batch stride {stride}")
            require(ptr % dtype.itemsize == 0, f"address {ptr:#x} is misaligned for {dtype}")
            block = machine.heap.find(ptr)
            require(block and block.device == queue.device, f"cross-device access to {block} from {queue}")
            strides = [step * dtype.itemsize for step in (stride, 1, lead)]
            block, view = window(machine, ptr, (batchCount, rows, columns), strides, dtype)
            return block, view.mT if transposed else view

        a, b = matrix(A, m, k, lda, strideA, transa), matrix(B, k, n, ldb, strideB, transb)
        c = matrix(C, m, n, ldc, strideC, False)
        require(not any(np.shares_memory(x[1], c[1]) for x in (a, b)), "the product overlaps an operand")
        scale, keep = (np.frombuffer(ctypes.string_at(p, dtype.itemsize), dtype)[0] for p in (alpha, beta))

        def run(op):
            for (block, view), write in ((a, False), (b, False), (c, True)):
                block.touch(op, view, write)
            product = _product(a[1], b[1])
            product = product if scale == 1 else scale * product
            c[1][...] = product + keep * c[1] if keep else product

        machine.products[queue.device, queue.ptr] += 1
        machine.submit(queue, "gemm", run)
