// cuBLAS's handles and GEMM entry points, with the combinations of arguments that its manual allows.
#include <algorithm>
#include <cstdlib>

#include "blas/gemm.h"
#include "core/narrow.h"

namespace {

// From cublas_api.h, which comes only with the whole library.
enum { kNotInitialized = 1, kInvalidValue = 7, kExecutionFailed = 13, kNotSupported = 15 };
enum { kPedanticMath = 2, kTf32Math = 3, kFp64EmulatedMath = 8, kKeepReductionPrecision = 16 };
enum Compute {
    k16F = 64,
    k16FPedantic,
    k32F = 68,
    k32FPedantic,
    k64F,
    k64FPedantic,
    k32I,
    k32IPedantic,
    k32FFast16F,
    k32FFast16BF,
    k32FFastTf32 = 77,
    k64FEmulated = 79,
};

const auto& kComputeNames = *new std::map<int, string>{
    {k16F, "16F"},
    {k16FPedantic, "16F_PEDANTIC"},
    {k32F, "32F"},
    {k32FPedantic, "32F_PEDANTIC"},
    {k64F, "64F"},
    {k64FPedantic, "64F_PEDANTIC"},
    {k32I, "32I"},
    {k32IPedantic, "32I_PEDANTIC"},
    {k32FFast16F, "32F_FAST_16F"},
    {k32FFast16BF, "32F_FAST_16BF"},
    {k32FFastTf32, "32F_FAST_TF32"},
    {k64FEmulated, "64F_EMULATED_FIXEDPOINT"},
};
const auto& kTypeNames = *new std::map<int, string>{
    {CUDA_R_8I, "int8"},     {CUDA_R_32I, "int32"},   {CUDA_R_16F, "float16"},   {CUDA_R_16BF, "bfloat16"},
    {CUDA_R_32F, "float32"}, {CUDA_R_64F, "float64"}, {CUDA_C_32F, "complex64"}, {CUDA_C_64F, "complex128"},
};

struct Handle {
    int device;
    CUstream stream = nullptr;
    int math_mode = 0, scalars_on_device = 0, multiprocessors = 0;
};

// Thrown for cuBLAS's own errors. Those of CUDA underneath it all become kExecutionFailed.
struct Refusal {
    int status;
};

void demand(bool condition, int status) {
    if (!condition) throw Refusal{status};
}

int variable(const char* name, int otherwise) {
    const char* value = getenv(name);
    return value && *value ? atoi(value) : otherwise;
}

// Before CUDA 11 the compute type was given as a data type, and that is still accepted.
int modernised(int compute) {
    switch (compute) {
        case CUDA_R_16F: return k16F;
        case CUDA_R_32F:
        case CUDA_C_32F: return k32F;
        case CUDA_R_64F:
        case CUDA_C_64F: return k64F;
        case CUDA_R_32I: return k32I;
        default: return compute;
    }
}

Arithmetic choose_arithmetic(const Handle& handle, const Gemm& gemm, int compute) {
    const cudaDataType in = gemm.a.type, out = gemm.c.type;
    const int mode = handle.math_mode & ~kKeepReductionPrecision;
    const bool single = in == out && (in == CUDA_R_32F || in == CUDA_C_32F);
    const int tf32_override = variable("NVIDIA_TF32_OVERRIDE", -1);
    demand(gemm.b.type == in, kNotSupported);
    demand(in != CUDA_R_16BF || setting("capability") >= 80, kNotSupported);
    switch (compute) {
        case k16F:
        case k16FPedantic: demand(in == CUDA_R_16F && out == in, kNotSupported); return Arithmetic::half;
        case k32I:
        case k32IPedantic:
            demand(in == CUDA_R_8I && out == CUDA_R_32I, kNotSupported);
            for (const Matrix& x : {gemm.a, gemm.b})
                demand((u64(x.data) | x.leading | x.stride) % 4 == 0, kNotSupported);
            return Arithmetic::integer;
        case k32F:
        case k32FPedantic: {
            const bool pedantic = compute == k32FPedantic || mode == kPedanticMath;
            const bool tf32 = tf32_override == 1 || (mode == kTf32Math && tf32_override != 0);
            if (single) return tf32 && !pedantic ? Arithmetic::tf32 : Arithmetic::plain;
            if (in == CUDA_R_8I && out == CUDA_R_32F) return Arithmetic::plain;
            demand((in == CUDA_R_16F || in == CUDA_R_16BF) && (out == in || out == CUDA_R_32F), kNotSupported);
            return pedantic ? Arithmetic::plain : Arithmetic::tensor;
        }
        case k32FFast16F: demand(single, kNotSupported); return Arithmetic::fast_half;
        case k32FFast16BF: demand(single, kNotSupported); return Arithmetic::fast_brain;
        case k32FFastTf32: demand(single, kNotSupported); return tf32_override ? Arithmetic::tf32 : Arithmetic::plain;
        case k64F:
        case k64FPedantic:
        case k64FEmulated: {
            demand(in == out && (in == CUDA_R_64F || in == CUDA_C_64F), kNotSupported);
            const bool asked = compute == k64FEmulated || mode & kFp64EmulatedMath;
            const bool pedantic = compute == k64FPedantic || mode == kPedanticMath;
            const bool emulated = variable("CUBLAS_EMULATE_DOUBLE_PRECISION", asked) && !pedantic;
            return emulated ? Arithmetic::fixed_point : Arithmetic::plain;
        }
        default: throw Refusal{kNotSupported};
    }
}

void check_shapes(const Gemm& gemm) {
    const auto fits = [](const Matrix& x, long rows, long columns) {
        const bool known = as_is <= x.transposition && x.transposition <= conjugated;
        return known && x.leading >= std::max(1L, x.transposition == as_is ? rows : columns);
    };
    demand(std::min({gemm.m, gemm.n, gemm.k, gemm.batch}) >= 0, kInvalidValue);
    demand(fits(gemm.a, gemm.m, gemm.k) && fits(gemm.b, gemm.k, gemm.n) && fits(gemm.c, gemm.m, gemm.n), kInvalidValue);
}

// The integer tensor cores take only op(A) = Aᵀ and op(B) = B, with m and k multiples of 4.
bool uses_tensor_cores(const Gemm& gemm, int compute) {
    if (gemm.arithmetic != Arithmetic::integer) return gemm.arithmetic != Arithmetic::plain;
    return compute == k32I && gemm.a.transposition != as_is && gemm.b.transposition == as_is &&
           (gemm.m | gemm.k) % 4 == 0;
}

// alpha and beta have the compute type, made complex if C is.
std::complex<double> read_scalar(const void* p, const Gemm& gemm) {
    if (gemm.arithmetic == Arithmetic::half) return double(*static_cast<const Half*>(p));
    switch (gemm.c.type) {
        case CUDA_R_32I: return *static_cast<const int32_t*>(p);
        case CUDA_R_64F: return *static_cast<const double*>(p);
        case CUDA_C_32F: return std::complex<double>(*static_cast<const std::complex<float>*>(p));
        case CUDA_C_64F: return *static_cast<const std::complex<double>*>(p);
        default: return *static_cast<const float*>(p);
    }
}

void queue(const Handle& handle, Gemm gemm, const void* alpha, const void* beta, int compute) {
    check_shapes(gemm);
    demand(!handle.scalars_on_device, kNotSupported);
    gemm.arithmetic = choose_arithmetic(handle, gemm, compute);
    gemm.bits = variable("CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT", setting("emulation_bits"));
    gemm.alpha = read_scalar(alpha, gemm);
    gemm.beta = read_scalar(beta, gemm);
    Stream& stream = stream_of(handle.stream);
    require(stream.device == handle.device && handle.device == this_thread().device);
    if (!gemm.m || !gemm.n || !gemm.batch) return;

    const double rate = 1e9 * setting("gflops");
    const auto work = [=](Operation& operation) {
        multiply(gemm, operation);
        if (rate) operation.seconds = 2.0 * gemm.m * gemm.n * gemm.k * gemm.batch / rate;
    };
    Record record("gemm", stream.device);
    record.number("m", gemm.m).number("n", gemm.n).number("k", gemm.k).number("batch", gemm.batch);
    record.text("a_type", kTypeNames.at(gemm.a.type)).text("c_type", kTypeNames.at(gemm.c.type));
    record.text("compute", kComputeNames.at(compute)).flag("tensor_cores", uses_tensor_cores(gemm, compute));
    record.number("math_mode", handle.math_mode).number("multiprocessor_target", handle.multiprocessors);
    submit(stream, "gemm", work, record);
}

int start(const Handle* handle, const Gemm& gemm, const void* alpha, const void* beta, int compute) {
    try {
        return call<int>([&] { queue(*handle, gemm, alpha, beta, modernised(compute)); }) ? kExecutionFailed : 0;
    } catch (const Refusal& refusal) {
        return refusal.status;
    }
}

}  // namespace

extern "C" {

// What every other function that CuPy links against is an alias of.
int softgpu_cublas_not_supported() { return kNotSupported; }

int cublasCreate_v2(Handle** handle) {
    const int failed = call<int>([&] {
        require_device(this_thread().device);
        require_healthy(this_thread().device);
        *handle = new Handle{this_thread().device};
        Record("cublas_handle", this_thread().device);
    });
    return failed ? kNotInitialized : 0;
}

int cublasDestroy_v2(Handle* handle) {
    call<int>([&] { wait_while_held(handle->device); });
    return delete handle, 0;
}

int cublasGetVersion_v2(Handle*, int* version) { return *version = setting("cublas_version"), 0; }
int cublasSetStream_v2(Handle* handle, CUstream stream) { return handle->stream = stream, 0; }
int cublasGetStream_v2(Handle* handle, CUstream* stream) { return *stream = handle->stream, 0; }
int cublasSetMathMode(Handle* handle, int mode) { return handle->math_mode = mode, 0; }
int cublasGetMathMode(Handle* handle, int* mode) { return *mode = handle->math_mode, 0; }
int cublasSetPointerMode_v2(Handle* handle, int mode) { return handle->scalars_on_device = mode, 0; }
int cublasGetPointerMode_v2(Handle* handle, int* mode) { return *mode = handle->scalars_on_device, 0; }
int cublasGetSmCountTarget(Handle* handle, int* count) { return *count = handle->multiprocessors, 0; }

int cublasSetSmCountTarget(Handle* handle, int count) {
    if (count < 0 || count > setting("multiprocessors")) return kInvalidValue;
    handle->multiprocessors = count;
    return 0;
}

int cublasGemmStridedBatchedEx(Handle* handle, int op_a, int op_b, int m, int n, int k, const void* alpha,
                               const void* a, cudaDataType a_type, int lda, long a_stride, const void* b,
                               cudaDataType b_type, int ldb, long b_stride, const void* beta, void* c,
                               cudaDataType c_type, int ldc, long c_stride, int batch, int compute, int) {
    const Gemm gemm{
        m, n, k, batch, {a, a_type, lda, a_stride, op_a}, {b, b_type, ldb, b_stride, op_b}, {c, c_type, ldc, c_stride}};
    return start(handle, gemm, alpha, beta, compute);
}

int cublasGemmEx(Handle* handle, int op_a, int op_b, int m, int n, int k, const void* alpha, const void* a,
                 cudaDataType a_type, int lda, const void* b, cudaDataType b_type, int ldb, const void* beta, void* c,
                 cudaDataType c_type, int ldc, int compute, int) {
    const Gemm gemm{m, n, k, 1, {a, a_type, lda, 0, op_a}, {b, b_type, ldb, 0, op_b}, {c, c_type, ldc}};
    return start(handle, gemm, alpha, beta, compute);
}

int cublasSgemmEx(Handle* handle, int op_a, int op_b, int m, int n, int k, const void* alpha, const void* a,
                  cudaDataType a_type, int lda, const void* b, cudaDataType b_type, int ldb, const void* beta, void* c,
                  cudaDataType c_type, int ldc) {
    return cublasGemmEx(handle, op_a, op_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, k32F,
                        0);
}

#define TYPED_GEMMS(letter, type)                                                                                      \
    int cublas##letter##gemm_v2(Handle* handle, int op_a, int op_b, int m, int n, int k, const void* alpha,            \
                                const void* a, int lda, const void* b, int ldb, const void* beta, void* c, int ldc) {  \
        const Gemm gemm{m, n, k, 1, {a, type, lda, 0, op_a}, {b, type, ldb, 0, op_b}, {c, type, ldc}};                 \
        return start(handle, gemm, alpha, beta, type);                                                                 \
    }                                                                                                                  \
    int cublas##letter##gemmStridedBatched(Handle* handle, int op_a, int op_b, int m, int n, int k, const void* alpha, \
                                           const void* a, int lda, long a_stride, const void* b, int ldb,              \
                                           long b_stride, const void* beta, void* c, int ldc, long c_stride,           \
                                           int batch) {                                                                \
        const Gemm gemm{                                                                                               \
            m, n, k, batch, {a, type, lda, a_stride, op_a}, {b, type, ldb, b_stride, op_b}, {c, type, ldc, c_stride}}; \
        return start(handle, gemm, alpha, beta, type);                                                                 \
    }                                                                                                                  \
    int cublas##letter##gemmBatched(Handle* handle, int op_a, int op_b, int m, int n, int k, const void* alpha,        \
                                    const void* a, int lda, const void* b, int ldb, const void* beta, void* c,         \
                                    int ldc, int batch) {                                                              \
        const Gemm gemm{m,                                                                                             \
                        n,                                                                                             \
                        k,                                                                                             \
                        batch,                                                                                         \
                        {a, type, lda, 0, op_a, true},                                                                 \
                        {b, type, ldb, 0, op_b, true},                                                                 \
                        {c, type, ldc, 0, as_is, true}};                                                               \
        return start(handle, gemm, alpha, beta, type);                                                                 \
    }

TYPED_GEMMS(S, CUDA_R_32F)
TYPED_GEMMS(D, CUDA_R_64F)
TYPED_GEMMS(C, CUDA_C_32F)
TYPED_GEMMS(Z, CUDA_C_64F)
}
