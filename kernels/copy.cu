// A copy between two windows of one shape, with any strides.
#include "common.cuh"

template <typename T, bool Vector>
__global__ void __launch_bounds__(kThreads)
copy_window(const T* __restrict__ source, Layout from, T* __restrict__ target, Layout to) {
    using P = Packing<T, Vector>;
    const Place place(thread_index(blockIdx.x), to.rows, to.columns / P::elements);
    if (place.matrix >= to.batch) return;
    const Index column = place.column * P::elements;
    typename P::Pack value;
    value.load(source, from.offset(place.matrix, place.row, column));
    value.store(target, to.offset(place.matrix, place.row, column));
}
