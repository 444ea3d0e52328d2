// What a few entries of each row show: whether many are nearly equal, and whether any is not a whole number.
// sampling.py has the host's twin, and says why.
#include "convert.cuh"

constexpr int kSampled = 16, kRepeats = 5;  // FROM_EACH_LINE and REPEATS in devices/base.py
constexpr int kHasRepeats = 1, kHasFractions = 2;

// Two samples of every row. Each is `count` columns, `step` apart, and may be empty.
struct Samples {
    struct {
        Index first, step, count;
    } places[2];
    double closeness;  // values are nearly equal if they differ by less than this share
};

// Odd-even transposition, whose fixed pattern lets the values stay in registers. Complex ones go by parts.
template <int Parts>
__device__ void sort(double (&values)[Parts][kSampled]) {
#pragma unroll 1
    for (int round = 0; round < kSampled / 2; ++round) {
#pragma unroll
        for (int pair = 0; pair < kSampled - 1; ++pair) {
            const int i = pair < kSampled / 2 ? 2 * pair : 2 * pair - kSampled + 1;
            const double* first = values[0] + i;
            const double* last = values[Parts - 1] + i;
            const bool swap = first[1] < first[0] || (Parts == 2 && first[1] == first[0] && last[1] < last[0]);
#pragma unroll
            for (int part = 0; part < Parts; ++part) {
                const double x = values[part][i], y = values[part][i + 1];
                values[part][i] = swap ? y : x, values[part][i + 1] = swap ? x : y;
            }
        }
    }
}

// Between sorted neighbours. The measures of complex numbers err toward calling them close.
template <int Parts>
__device__ int count_close(const double (&values)[Parts][kSampled], double closeness) {
    int count = 0;
#pragma unroll
    for (int i = 1; i < kSampled; ++i) {
        double reach = 0;
#pragma unroll
        for (int part = 0; part < Parts; ++part) reach += closeness * fabs(values[part][i]);
        bool close = true;
#pragma unroll
        for (int part = 0; part < Parts; ++part) close &= fabs(values[part][i] - values[part][i - 1]) < reach;
        count += close;
    }
    return count;
}

// `findings` is (matrices, samples, rows).
template <typename T>
__global__ void __launch_bounds__(kThreads, 3)
survey(const T* __restrict__ x, Layout layout, Samples samples, Index count, unsigned char* __restrict__ findings) {
    const Index index = thread_index(blockIdx.x);
    if (index >= layout.batch * count * layout.rows) return;
    const Place place(index, count, layout.rows);
    const auto places = place.row ? samples.places[1] : samples.places[0];

    // NaN and missing entries count as infinite, which is whole, and close to nothing.
    const double infinity = __hiloint2double(0x7ff00000, 0);
    double values[kParts<T>][kSampled];
    bool whole = true;
#pragma unroll
    for (int i = 0; i < kSampled; ++i) {
#pragma unroll
        for (int part = 0; part < kParts<T>; ++part) {
            double value = infinity;
            if (i < places.count) {
                assign(value, element(x, layout, place.matrix, place.column, places.first + i * places.step)[part]);
                value = value == value ? value : infinity;
                whole &= value == rint(value);
            }
            values[part][i] = value;
        }
    }
    bool repeats = false;
    if (samples.closeness > 0) {
        sort(values);
        repeats = count_close(values, samples.closeness) >= kRepeats;
    }
    findings[index] = (repeats ? kHasRepeats : 0) | (whole ? 0 : kHasFractions);
}
