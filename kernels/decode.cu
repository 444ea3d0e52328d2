// Interpolation: the tile of c at corners[p] = sum over t of weights[p, t] * results[t], scaled.
// Results are dense and height x width. Tiles are clipped to c.
#include "combine.cuh"

template <typename T, bool Vector, int Outputs>
__global__ void __launch_bounds__(kThreads, kResident<Outputs>)
decode(T* __restrict__ c, Layout layout, Index height, Index width, Index terms, Index tiles,
       const Real<T>* __restrict__ row_scales, const Real<T>* __restrict__ column_scales,
       const Real<T>* __restrict__ weights, const Corner* __restrict__ corners,
       const T* const* __restrict__ results) {
    using Pack = typename Packing<T, Vector>::Pack;
    Combination<T, Vector, Outputs> mix(weights, terms, tiles, height, width);
    const Place& place = mix.place;
    if (place.matrix >= layout.batch) return;

    const Index offset = mix.dense_offset(height, width);
#pragma unroll 1
    for (Index t = 0; t < terms; t += kInFlight) {
        Pack values[kInFlight];
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) {
            if (t + u < terms) values[u].load(results[t + u], offset);
        }
#pragma unroll
        for (int u = 0; u < kInFlight; ++u) {
            if (t + u < terms) mix.add(t + u, values[u]);
        }
    }

#pragma unroll
    for (int p = 0; p < Outputs; ++p) {
        if (p >= mix.count) break;
        const Corner corner = corners[mix.first + p];
        const Index row = corner.row + place.row, column = corner.column + place.column;
        if (row >= layout.rows || column >= layout.columns) continue;
        mix.scale(mix.sums[p], layout, row_scales, column_scales, row, column);
        mix.sums[p].store(c, layout.offset(place.matrix, row, column));
    }
}
