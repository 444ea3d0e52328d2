// Polynomial evaluation: shards[p] = sum over t of coefficients[p, t] * (the scaled block of x at corners[t]).
// Blocks are height x width, and zero beyond the edge of x. Shards are dense.
#include "combine.cuh"

template <typename T, bool Vector, int Outputs>
__global__ void __launch_bounds__(kThreads, kResident<Outputs>)
encode(const T* __restrict__ x, Layout layout, Index height, Index width, Index terms, Index points,
       const Real<T>* __restrict__ row_scales, const Real<T>* __restrict__ column_scales,
       const Real<T>* __restrict__ coefficients, const Corner* __restrict__ corners, T* const* __restrict__ shards) {
    using Pack = typename Packing<T, Vector>::Pack;
    Combination<T, Vector, Outputs> mix(coefficients, terms, points, height, width);
    const Place& place = mix.place;
    if (place.matrix >= layout.batch) return;

#pragma unroll 1
    for (Index t = 0; t < terms; t += kInFlight) {
        Pack values[kInFlight];
        Corner at[kInFlight];
        bool inside[kInFlight];
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) {
            const Corner corner = corners[t + u < terms ? t + u : t];
            at[u] = {corner.row + place.row, corner.column + place.column};
            inside[u] = t + u < terms && at[u].row < layout.rows && at[u].column < layout.columns;
        }
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) {
            if (inside[u]) values[u].load(x, layout.offset(place.matrix, at[u].row, at[u].column));
        }
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) {
            if (!inside[u]) continue;
            mix.scale(values[u], layout, row_scales, column_scales, at[u].row, at[u].column);
            mix.add(t + u, values[u]);
        }
    }

    const Index offset = mix.dense_offset(height, width);
#pragma unroll
    for (int p = 0; p < Outputs; ++p) {
        if (p < mix.count) mix.sums[p].store(shards[mix.first + p], offset);
    }
}
