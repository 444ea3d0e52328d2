// The driver API: contexts, modules and kernel launches.
#include <cxxabi.h>

#include <cstring>

#include "core/streams.h"
#include "ptx/program.h"

namespace {

constexpr unsigned kMostThreads = 1024;

// By their text. A module is never unloaded, so queued launches can always refer to it.
auto& modules = *new std::map<string, std::unique_ptr<Module>>;

// The primary context of a device is its number, plus one so as not to be null.
CUcontext context_of(int device) { return reinterpret_cast<CUcontext>(long(device) + 1); }

// "encode" from the mangled form of "void encode<float, true, 4>(...)".
string plain_name(const string& mangled) {
    char* demangled =
        mangled.starts_with("_Z") ? abi::__cxa_demangle(mangled.c_str(), nullptr, nullptr, nullptr) : nullptr;
    string name = demangled ? demangled : mangled;
    free(demangled);
    if (name.starts_with("void ")) name.erase(0, 5);
    return name.substr(0, name.find_first_of("<("));
}

const char* error_name(int code) {
#define NAME(error) \
    case error: return #error;
    switch (code) {
        NAME(CUDA_SUCCESS)
        NAME(CUDA_ERROR_INVALID_VALUE)
        NAME(CUDA_ERROR_OUT_OF_MEMORY)
        NAME(CUDA_ERROR_NOT_INITIALIZED)
        NAME(CUDA_ERROR_NO_DEVICE)
        NAME(CUDA_ERROR_INVALID_DEVICE)
        NAME(CUDA_ERROR_INVALID_CONTEXT)
        NAME(CUDA_ERROR_INVALID_PTX)
        NAME(CUDA_ERROR_INVALID_HANDLE)
        NAME(CUDA_ERROR_NOT_FOUND)
        NAME(CUDA_ERROR_ILLEGAL_ADDRESS)
        NAME(CUDA_ERROR_ILLEGAL_INSTRUCTION)
        NAME(CUDA_ERROR_MISALIGNED_ADDRESS)
        NAME(CUDA_ERROR_NOT_SUPPORTED)
        NAME(CUDA_ERROR_INVALID_RESOURCE_TYPE)
        NAME(CUDA_ERROR_INVALID_RESOURCE_CONFIGURATION)
        default: return "CUDA_ERROR_UNKNOWN";
    }
#undef NAME
}

}  // namespace

struct CUmod_st {
    Module& module;
    int device;
};

struct CUfunc_st {
    Function& function;
    string name;
    int device;
};

CUresult cuInit(unsigned) {
    return call<CUresult>([&] { require_device(0); });
}

// NVRTC asks a driver that starts for private tables, each of which begins with its size. Ours are empty.
CUresult cuGetExportTable(const void** table, const CUuuid*) {
    static const size_t empty[64] = {};
    *table = empty;
    return CUDA_ERROR_NOT_SUPPORTED;
}

CUresult cuDriverGetVersion(int* version) {
    *version = setting("driver_version");
    return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char** name) {
    *name = error_name(error);
    return CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult, const char** text) {
    *text = "reported by the software GPU";
    return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
    return call<CUresult>([&] { require_device(*device = ordinal); });
}

CUresult cuCtxGetCurrent(CUcontext* context) {
    *context = context_of(this_thread().device);
    return CUDA_SUCCESS;
}

CUresult cuCtxGetDevice(CUdevice* device) {
    *device = this_thread().device;
    return CUDA_SUCCESS;
}

CUresult cuStreamGetCtx(CUstream stream, CUcontext* context) {
    return call<CUresult>([&] { *context = context_of(stream_of(stream).device); });
}

CUresult cuStreamGetPriority(CUstream stream, int* priority) {
    return call<CUresult>([&] { *priority = stream_of(stream).priority; });
}

CUresult cuStreamDestroy(CUstream stream) {
    return call<CUresult>([&] { destroy_stream(stream); });
}

CUresult cuModuleLoadData(CUmodule* handle, const void* image) {
    return call<CUresult>([&] {
        const int device = this_thread().device;
        require_healthy(device);
        const string text = static_cast<const char*>(image);
        auto& module = modules[text];
        try {
            if (!module) module = parse_module(text);
        } catch (const Fault& fault) {
            report_violation(fault.what);
            throw Status{CUDA_ERROR_INVALID_PTX};
        }
        *handle = new CUmod_st{*module, device};
        Record("module_load", device).text("name", plain_name(module->first_kernel));
    });
}

CUresult cuModuleUnload(CUmodule handle) {
    call<CUresult>([&] { wait_while_held(handle->device); });
    delete handle;
    return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule handle, const char* name) {
    return call<CUresult>([&] {
        const auto found = handle->module.functions.find(name);
        require(found != handle->module.functions.end(), CUDA_ERROR_NOT_FOUND);
        *function = new CUfunc_st{found->second, plain_name(name), handle->device};
    });
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute which, CUfunction kernel) {
    *value = which == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? kernel->function.most_threads : 0;
    return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction kernel, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned x, unsigned y,
                        unsigned z, unsigned shared_bytes, CUstream handle, void** arguments, void**) {
    return call<CUresult>([&] {
        Stream& stream = stream_of(handle);
        Function& function = kernel->function;
        require(stream.device == this_thread().device && stream.device == kernel->device, CUDA_ERROR_INVALID_HANDLE);
        require(grid_x && grid_y && grid_z && grid_x <= INT_MAX && grid_y <= 65535 && grid_z <= 65535);
        require(x && y && z && u64(x) * y * z <= std::min(kMostThreads, function.most_threads));
        require(function.shared_bytes + shared_bytes <= kSharedBytes);

        Launch launch{{grid_x, grid_y, grid_z}, {x, y, z}, shared_bytes, {}, stream.multiprocessors};
        for (int i = 0; !stream.green && i < stream.width(); ++i) launch.multiprocessors.push_back(i);
        for (const Slot& parameter : function.parameters) {
            launch.arguments.emplace_back(static_cast<const char*>(*arguments++), parameter.size);
        }
        const bool skipped = machine.skipped_kernels.contains({stream.device, kernel->name});
        const auto work = [=, &function](Operation& operation) {
            if (!skipped) run_kernel(function, launch, operation.stream->device, operation.footprint);
        };
        Record record("kernel", stream.device);
        submit(stream, kernel->name, work, record);
    });
}
