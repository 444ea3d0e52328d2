// What machine.py calls, to set the machine up, disturb it and read its log.
#include <utility>

#include "core/races.h"

namespace {

// Valid until this thread's next call.
const char* hand_over(string text) {
    static thread_local string kept;
    return (kept = std::move(text)).c_str();
}

}  // namespace

extern "C" {

void softgpu_set(const char* name, double value) {
    call<int>([&] { machine.settings[name] = value; });
}

double softgpu_get(const char* name) { return setting(name); }

void softgpu_fail(int device) {
    call<int>([&] { machine.errors[device] = CUDA_ERROR_ILLEGAL_ADDRESS; });
}

void softgpu_skip_kernel(const char* name, int device) {
    call<int>([&] { machine.skipped_kernels.insert({device, name}); });
}

void softgpu_hold(const char* name, int spared) {
    call<int>([&] { hold(name, spared); });
}

void softgpu_release() { call<int>(release_held); }

int softgpu_held() {
    int count = 0;
    call<int>([&] { count = count_held(); });
    return count;
}

// Run all that is queued, and then mend what was broken.
void softgpu_settle() {
    call<int>([&] {
        finish_everything();
        for (int& error : machine.errors) error = 0;
        machine.skipped_kernels.clear();
    });
}

void softgpu_seed(u64 seed) {
    call<int>([&] { reseed(seed); });
}

size_t softgpu_used(int device) { return usage[device].bytes; }

size_t softgpu_pinned(int device) { return usage[device].pinned_bytes; }

// Which stream a handle means in this thread.
Stream* softgpu_stream(CUstream handle) {
    Stream* stream = nullptr;
    call<int>([&] { stream = &stream_of(handle); });
    return stream;
}

void softgpu_released(Stream* stream, const char* block, size_t size) {
    if (stream) call<int>([&] { look_for_early_release(*stream, block, size); });
}

// Returns the log so far, and starts a new one or stops.
const char* softgpu_record(bool recording) {
    string log;
    call<int>([&] {
        log = std::exchange(machine.log, "");
        machine.recording = recording;
    });
    return hand_over(log);
}

const char* softgpu_violations(bool clear) {
    string lines;
    call<int>([&] {
        for (const string& line : machine.violations) lines += line + "\n";
        if (clear) machine.violations.clear();
    });
    return hand_over(lines);
}
}
