// The norms of rows and columns, from which the engine takes its scales and angles, and finds non-finite values.
//
// Each line is dealt out to `slices` threads, which write the norms of their shares to (batch, slices, lines).
// A norm of norms is the norm of the whole, so merge_norms finishes the job. That needs no atomics or barriers,
// and the result does not depend on the order in which threads run.
#include "convert.cuh"

using Norms = Reals<double, 2>;  // the 2-norm, and the 1-norm of the reals

template <typename R>
struct Range;

// Magnitudes within 2^+-margin are squared as they are; the others are first multiplied by `down` or `up`.
template <>
struct Range<float> {
    static constexpr int bias = 127, margin = 50;
    static constexpr double up = 0x1p90, down = 0x1p-90;
};

template <>
struct Range<double> {
    static constexpr int bias = 1023, margin = 450;
    static constexpr double up = 0x1p600, down = 0x1p-600;
};

// Blue's three sums of squares, in the data's own precision: FP64 would be the bottleneck on a consumer card.
template <typename R>
struct Norm {
    static constexpr R up = R(Range<R>::up), down = R(Range<R>::down);
    R tiny = 0, medium = 0, large = 0, sizes = 0;

    // Selections, not branches: zeros count as tiny, so a warp would often diverge.
    __device__ void add(R value, R size) {
        sizes = times_plus(size, R(1), sizes);
        const int exponent = exponent_bits(value) - Range<R>::bias;
        const bool above = exponent > Range<R>::margin;  // NaN and infinity too
        const bool below = exponent < -Range<R>::margin;
        const R scaled = times(value, above ? down : below ? up : R(1));
        const R sum = times_plus(scaled, scaled, above ? R(large) : below ? R(tiny) : R(medium));
        large = above ? sum : large;
        tiny = below ? sum : tiny;
        medium = above || below ? medium : sum;
    }

    __device__ void add(R value) { add(value, size_of(value)); }

    __device__ void store(double* norms, Index index) const {
        Norms both;
        both.at[0] = length(), both.at[1] = widen(sizes);
        both.store(norms, 2 * index);
    }

    __device__ double length() const {
        constexpr double grow = Range<R>::up, shrink = Range<R>::down;
        if (exponent_bits(large)) return sqrt(widen(large) + widen(medium) * shrink * shrink) * grow;
        if (exponent_bits(medium)) return sqrt(widen(medium) + widen(tiny) * shrink * shrink);
        return sqrt(widen(tiny)) * shrink;
    }
};

// Feed `add` the packs at offset, offset + stride, ..., `count` of them, with several loads in flight.
template <typename Pack, typename Add>
__device__ void sweep(const void* x, Index offset, Index stride, Index count, Add add) {
#pragma unroll 1
    for (; count > 0; count -= kInFlight, offset += kInFlight * stride) {
        Pack values[kInFlight];
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) {
            if (u < count) values[u].load(x, offset + u * stride);
        }
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) add(values[u]);
    }
}

// Neighbouring threads are the slices of one row.
template <typename T, bool Vector>
__global__ void __launch_bounds__(kThreads, 8)
row_norms(const T* __restrict__ x, Layout layout, Index slices, double* __restrict__ norms) {
    using P = Packing<T, Vector>;
    using Pack = typename P::Pack;
    const Place place(thread_index(blockIdx.x), layout.rows, slices);
    if (place.matrix >= layout.batch) return;
    const Index slice = place.column;

    Norm<Real<T>> norm;
    sweep<Pack>(x, layout.offset(place.matrix, place.row, slice * P::elements),
                slices * P::elements * layout.column_stride,
                (layout.columns / P::elements - slice + slices - 1) / slices, [&](const Pack& value) {
#pragma unroll
                    for (int i = 0; i < P::reals; ++i) norm.add(value.at[i]);
                });
    norm.store(norms, (place.matrix * slices + slice) * layout.rows + place.row);
}

// Neighbouring threads are neighbouring columns.
template <typename T, bool Vector>
__global__ void __launch_bounds__(kThreads, 8)
column_norms(const T* __restrict__ x, Layout layout, Index slices, double* __restrict__ norms) {
    using P = Packing<T, Vector>;
    using Pack = typename P::Pack;
    const Place place(thread_index(blockIdx.x), slices, layout.columns / P::elements);
    if (place.matrix >= layout.batch) return;
    const Index slice = place.row, column = place.column * P::elements;

    Norm<Real<T>> norm[P::elements];
    sweep<Pack>(x, layout.offset(place.matrix, slice, column), slices * layout.row_stride,
                (layout.rows - slice + slices - 1) / slices, [&](const Pack& value) {
#pragma unroll
                    for (int i = 0; i < P::reals; ++i) norm[i / P::parts].add(value.at[i]);
                });
#pragma unroll
    for (int i = 0; i < P::elements; ++i) {
        norm[i].store(norms, (place.matrix * slices + slice) * layout.columns + column + i);
    }
}

// From the norms of (batch, shares, lines) to those of (batch, slices, lines).
template <typename R>
__global__ void __launch_bounds__(kThreads, 8)
merge_norms(const R* __restrict__ shares, Layout layout, Index slices, R* __restrict__ norms) {
    const Place place(thread_index(blockIdx.x), slices, layout.columns);
    if (place.matrix >= layout.batch) return;
    const Index slice = place.row;

    Norm<R> norm;
    sweep<Norms>(shares, layout.offset(place.matrix, slice, place.column), slices * layout.row_stride,
                 (layout.rows - slice + slices - 1) / slices,
                 [&](const Norms& share) { norm.add(share.at[0], share.at[1]); });
    norm.store(norms, (place.matrix * slices + slice) * layout.columns + place.column);
}

// The powers of two that bring 2-norms in [2^least, 2^most) to [1/2, 1), and those that undo that.
// Any other norm gets zeros. If there are more scales than lines, as for a broadcast matrix, the lines repeat.
template <typename R>
__global__ void __launch_bounds__(kThreads)
line_scales(const double* __restrict__ norms, Index lines, Index least, Index most, Index count,
            R* __restrict__ down, R* __restrict__ up) {
    const Index index = thread_index(blockIdx.x);
    if (index >= count) return;
    const int exponent = exponent_bits(norms[2 * (index % lines)]) - 1023;
    const bool safe = least <= exponent && exponent < most;
    assign(down[index], safe ? __hiloint2double((1022 - exponent) << 20, 0) : 0.0);
    assign(up[index], safe ? __hiloint2double((1024 + exponent) << 20, 0) : 0.0);
}
