// The CUDA runtime: devices, streams and events.
#include <cuda_runtime_api.h>

#include <cstring>
#include <utility>

#include "core/streams.h"

struct CUevent_st {
    int device;
    unsigned flags;
    OperationRef recorded;
};

namespace {

auto& events = *new std::set<cudaEvent_t>;

CUevent_st& event_of(cudaEvent_t handle) {
    require(events.contains(handle), cudaErrorInvalidResourceHandle);
    require_healthy(handle->device);
    return *handle;
}

int healthy_device() {
    require_device(this_thread().device);
    require_healthy(this_thread().device);
    return this_thread().device;
}

int attribute(cudaDeviceAttr which, int device) {
    require_device(device);
    switch (which) {
        case cudaDevAttrComputeCapabilityMajor: return int(setting("capability")) / 10;
        case cudaDevAttrComputeCapabilityMinor: return int(setting("capability")) % 10;
        case cudaDevAttrMultiProcessorCount: return setting("multiprocessors");
        case cudaDevAttrWarpSize: return 32;
        case cudaDevAttrMaxThreadsPerBlock:
        case cudaDevAttrMaxBlockDimX:
        case cudaDevAttrMaxBlockDimY: return 1024;
        case cudaDevAttrMaxBlockDimZ: return 64;
        case cudaDevAttrMaxGridDimX: return INT_MAX;
        case cudaDevAttrMaxGridDimY:
        case cudaDevAttrMaxGridDimZ: return 65535;
        case cudaDevAttrMaxThreadsPerMultiProcessor: return 2048;
        case cudaDevAttrMaxSharedMemoryPerBlock: return 48 << 10;
        case cudaDevAttrL2CacheSize: return 1 << 20;
        case cudaDevAttrAsyncEngineCount: return 2;
        case cudaDevAttrConcurrentKernels:
        case cudaDevAttrCanMapHostMemory:
        case cudaDevAttrUnifiedAddressing:
        case cudaDevAttrStreamPrioritiesSupported: return 1;
        default: return 0;
    }
}

}  // namespace

// What every other function of the runtime is pointed at.
extern "C" cudaError_t softgpu_not_supported() { return cudaErrorNotSupported; }

cudaError_t cudaGetLastError() { return cudaSuccess; }

cudaError_t cudaDriverGetVersion(int* version) {
    *version = setting("driver_version");
    return cudaSuccess;
}

cudaError_t cudaRuntimeGetVersion(int* version) {
    *version = CUDART_VERSION;
    return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int* count) {
    return call<cudaError_t>([&] {
        require_device(0);
        *count = setting("devices");
    });
}

cudaError_t cudaGetDevice(int* device) {
    *device = this_thread().device;
    return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
    return call<cudaError_t>([&] {
        require(0 <= device && device < kMaxDevices, cudaErrorInvalidDevice);
        // A device that a test has unplugged can still be chosen, so that what is left on it can be freed.
        if (!usage[device].bytes) require_device(device);
        this_thread().device = device;
        Record("selection", device);  // which makes a context there, since CUDA 12
    });
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr which, int device) {
    return call<cudaError_t>([&] { *value = attribute(which, device); });
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* card, int device) {
    return call<cudaError_t>([&] {
        require_device(device);
        // CuPy may have been built with a shorter structure than this header's, so only fields are written.
        strcpy(card->name, "Software GPU");
        card->totalGlobalMem = setting("memory");
        card->major = attribute(cudaDevAttrComputeCapabilityMajor, device);
        card->minor = attribute(cudaDevAttrComputeCapabilityMinor, device);
        card->multiProcessorCount = attribute(cudaDevAttrMultiProcessorCount, device);
        card->warpSize = attribute(cudaDevAttrWarpSize, device);
        card->l2CacheSize = attribute(cudaDevAttrL2CacheSize, device);
        card->maxThreadsPerBlock = attribute(cudaDevAttrMaxThreadsPerBlock, device);
    });
}

cudaError_t cudaDeviceCanAccessPeer(int* can, int device, int peer) {
    return call<cudaError_t>([&] {
        require_device(device);
        require_device(peer);
        *can = device != peer && setting("linked");
    });
}

cudaError_t cudaDeviceEnablePeerAccess(int peer, unsigned) {
    return call<cudaError_t>([&] {
        require_device(peer);
        require(!std::exchange(usage[healthy_device()].reaches[peer], true), cudaErrorPeerAccessAlreadyEnabled);
    });
}

cudaError_t cudaDeviceSynchronize() {
    return call<cudaError_t>([&] {
        wait_for_device(healthy_device(), "cudaDeviceSynchronize");
        healthy_device();
    });
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* greatest) {
    if (least) *least = 0;
    if (greatest) *greatest = kHighestPriority;
    return cudaSuccess;
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned flags, int priority) {
    return call<cudaError_t>(
        [&] { *stream = handle_of(create_stream(this_thread().device, !(flags & cudaStreamNonBlocking), priority)); });
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
    return cudaStreamCreateWithPriority(stream, flags, 0);
}

cudaError_t cudaStreamCreate(cudaStream_t* stream) { return cudaStreamCreateWithFlags(stream, 0); }

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
    return call<cudaError_t>([&] { destroy_stream(stream); });
}

cudaError_t cudaStreamGetPriority(cudaStream_t stream, int* priority) {
    return call<cudaError_t>([&] { *priority = stream_of(stream).priority; });
}

cudaError_t cudaStreamGetFlags(cudaStream_t stream, unsigned* flags) {
    return call<cudaError_t>([&] { *flags = stream_of(stream).blocking ? 0 : cudaStreamNonBlocking; });
}

cudaError_t cudaStreamGetDevice(cudaStream_t stream, int* device) {
    return call<cudaError_t>([&] { *device = stream_of(stream).device; });
}

cudaError_t cudaStreamIsCapturing(cudaStream_t, cudaStreamCaptureStatus* status) {
    *status = cudaStreamCaptureStatusNone;
    return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t handle) {
    return call<cudaError_t>([&] {
        Stream& stream = stream_of(handle);
        wait_on_host(mark(stream), stream.device, "cudaStreamSynchronize", true);
    });
}

cudaError_t cudaStreamQuery(cudaStream_t handle) {
    return call<cudaError_t>([&] {
        Stream& stream = stream_of(handle);
        require_healthy(stream.device);
        require(is_complete(OperationRef(stream.last)), cudaErrorNotReady);
    });
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
    return call<cudaError_t>([&] { wait_on_stream(stream_of(stream), event_of(event).recorded); });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags) {
    return call<cudaError_t>([&] {
        const int device = healthy_device();
        events.insert(*event = new CUevent_st{device, flags, nullptr});
    });
}

cudaError_t cudaEventCreate(cudaEvent_t* event) { return cudaEventCreateWithFlags(event, 0); }

cudaError_t cudaEventDestroy(cudaEvent_t event) {
    return call<cudaError_t>([&] {
        require(events.erase(event), cudaErrorInvalidResourceHandle);
        delete event;
    });
}

cudaError_t cudaEventRecord(cudaEvent_t handle, cudaStream_t on) {
    return call<cudaError_t>([&] {
        CUevent_st& event = event_of(handle);
        Stream& stream = stream_of(on);
        require(stream.device == event.device, cudaErrorInvalidResourceHandle);
        event.recorded = mark(stream);
    });
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
    return call<cudaError_t>([&] { require(is_complete(event_of(event).recorded), cudaErrorNotReady); });
}

cudaError_t cudaEventSynchronize(cudaEvent_t handle) {
    return call<cudaError_t>([&] {
        const CUevent_st& event = event_of(handle);
        wait_on_host(event.recorded, event.device, "cudaEventSynchronize", !(event.flags & cudaEventBlockingSync));
    });
}

cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t start, cudaEvent_t end) {
    return call<cudaError_t>([&] {
        for (const CUevent_st* event : {&event_of(start), &event_of(end)}) {
            const bool timed = event->recorded && !(event->flags & cudaEventDisableTiming);
            require(timed && event->device == start->device, cudaErrorInvalidResourceHandle);
            require(is_complete(event->recorded), cudaErrorNotReady);
        }
        const auto time = setting("busy_clock") ? &Operation::busy_time : &Operation::end_time;
        *milliseconds = 1e3 * ((*end->recorded).*time - (*start->recorded).*time);
    });
}
