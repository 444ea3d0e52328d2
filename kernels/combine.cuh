// What encoding and decoding share: several real linear combinations of the same blocks, held in registers.
#pragma once
#include "common.cuh"

// Where a block starts in its matrix.
struct Corner {
    Index row, column;
};

// Thread blocks that must fit on a multiprocessor. Left to choose, ptxas would spill registers to fit more.
template <int Outputs>
constexpr int kResident = Outputs > 4 ? 3 : 5;

// A thread owns one pack of `Outputs` outputs. With more outputs than that, neighbouring thread blocks take the
// same packs for different groups of outputs, so that they find each other's reads in the L2 cache.
template <typename T, bool Vector, int Outputs>
struct Combination {
    using R = Real<T>;
    using P = Packing<T, Vector>;
    using Pack = typename P::Pack;
    static_assert(Outputs % 4 == 0, "weights are loaded four at a time");

    const unsigned groups;
    const Index first;  // of this thread's outputs
    const int count;
    Place place;        // within a block of height x width
    const R* weights;
    Pack sums[Outputs];

    // `table` is (groups, terms, Outputs), padded with zeros.
    __device__ Combination(const R* table, Index terms, Index outputs, Index height, Index width)
        : groups(unsigned((outputs + Outputs - 1) / Outputs)),
          first(Index(blockIdx.x % groups) * Outputs),
          count(outputs - first < Outputs ? int(outputs - first) : Outputs),
          place(thread_index(blockIdx.x / groups), height, width / P::elements),
          weights(table + first * terms) {
        place.column *= P::elements;
    }

    __device__ void add(Index term, const Pack& value) {
#pragma unroll
        for (int p = 0; p < Outputs; p += 4) {
            if (p >= count) break;
            Reals<R, 4, 16> weight;
            weight.load(weights, term * Outputs + p);
#pragma unroll
            for (int q = 0; q < 4; ++q) {
#pragma unroll
                for (int i = 0; i < P::reals; ++i) {
                    sums[p + q].at[i] = times_plus(weight.at[q], value.at[i], sums[p + q].at[i]);
                }
            }
        }
    }

    // This thread's offset in a dense block.
    __device__ Index dense_offset(Index height, Index width) const {
        return ((place.matrix * height + place.row) * width + place.column) * P::parts;
    }

    // Apply the factors of a pack's row and columns, where null means ones. Zero gives +0, even from NaN.
    __device__ void scale(Pack& value, const Layout& layout, const R* row_scales, const R* column_scales,
                          Index row, Index column) const {
        const R of_row = row_scales ? row_scales[place.matrix * layout.rows + row] : R(1);
        Reals<R, P::elements> of_columns(1);
        if (column_scales) of_columns.load(column_scales, place.matrix * layout.columns + column);
#pragma unroll
        for (int i = 0; i < P::reals; ++i) {
            const R factor = times(of_row, of_columns.at[i / P::parts]);
            value.at[i] = exponent_bits(factor) ? times(value.at[i], factor) : R(0);
        }
    }
};
