#include "core/streams.h"

#include <algorithm>
#include <condition_variable>
#include <ctime>
#include <random>

#include "core/races.h"

namespace {

enum Schedule { mixed, lazy, eager };  // SCHEDULES in machine.py

constexpr long kLongestDelay = 4000;  // in ticks. Work that nobody waits for does run in the end
constexpr int kMostPolls = 100;       // and so does work that is only polled
constexpr size_t kLaunchQueue = 1024;  // operations on a held stream, beyond which queueing blocks the host
constexpr double kLaunchSeconds = 1e-6;

struct State {
    std::set<Stream*> alive;
    std::set<Stream*, OlderFirst> busy, unsettled;  // with pending work; with work not known to be complete
    Stream* legacy[kMaxDevices] = {};
    std::map<int, double> eagerness;
    std::mt19937_64 random;
    long tick = 0, waits = 0;
    int streams = 0;
    std::multiset<std::pair<string, long>> to_hold;  // names, and places among the work of that name
    std::map<string, long> submitted;
    vector<OperationRef> held;
    std::condition_variable_any released;
};

State& state = *new State;

bool chance(double probability) { return (state.random() >> 11) * 0x1p-53 < probability; }

double eagerness(const Stream& stream) {
    if (setting("schedule") != mixed) return setting("schedule") == eager;
    constexpr double choices[] = {0, 0, 0.2, 0.9};
    auto [entry, is_new] = state.eagerness.try_emplace(stream.id);
    if (is_new) entry->second = choices[state.random() % 4];
    return entry->second;
}

Stream* new_stream(int device, bool blocking, int priority) {
    return new Stream{state.streams++, device, std::clamp(priority, kHighestPriority, 0), blocking};
}

Clock needs(const Operation& operation) {
    Clock needed = operation.after;
    needed[operation.stream] = operation.number;
    return needed;
}

// What the host has seen complete precedes all that it issues afterwards, so clocks need not carry it.
void follow(Operation& later, const Operation& earlier) {
    for (auto [stream, number] : needs(earlier)) {
        if (stream != later.stream && number > stream->observed)
            later.after[stream] = std::max(later.after[stream], number);
    }
    later.latest_work = std::max(later.latest_work, earlier.latest_work);
}

bool can_run(const Stream& stream) {
    if (stream.pending.empty() || stream.pending.front()->held) return false;
    return std::ranges::all_of(stream.pending.front()->after, [](auto& e) { return e.first->finished >= e.second; });
}

double cpu_seconds() {
    timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

void run_work(const OperationRef& operation) {
    const double began = cpu_seconds();
    try {
        operation->work(*operation);
    } catch (const Fault& fault) {
        report_violation(fault.what + " in " + operation->describe());
        machine.errors[operation->stream->device] = fault.code;
    }
    if (operation->seconds < 0) operation->seconds = kLaunchSeconds + cpu_seconds() - began;
    long oldest_pending = LONG_MAX;
    for (Stream* stream : state.busy) oldest_pending = std::min(oldest_pending, stream->pending.front()->issued);
    look_for_races(operation, oldest_pending);
}

void run_next(Stream& stream) {
    const OperationRef operation = stream.pending.front();
    if (operation->work && !machine.errors[stream.device]) run_work(operation);
    stream.time = std::max({stream.time, operation->issue_time, operation->awaited ? operation->awaited->end_time : 0});
    const double seconds = std::max(operation->seconds, 0.0) * setting("multiprocessors") / stream.width();
    operation->end_time = stream.time += seconds;
    operation->busy_time = stream.busy_time += seconds;
    operation->work = nullptr;
    operation->awaited = nullptr;
    stream.finished = operation->number;
    stream.pending.pop_front();
    if (stream.pending.empty()) state.busy.erase(&stream);
}

void let_eager_streams_run() {
    for (Stream* stream : vector(state.busy.begin(), state.busy.end())) {
        while (can_run(*stream) && chance(eagerness(*stream))) run_next(*stream);
    }
}

// Run `operation` and all that it follows, in a random order that is legal.
void run_through(const Operation& operation) {
    const Clock needed = needs(operation);
    while (true) {
        vector<Stream*> ready;
        for (auto [stream, number] : needed) {
            if (stream->finished < number && can_run(*stream)) ready.push_back(stream);
        }
        if (ready.empty()) return;
        run_next(*ready[state.random() % ready.size()]);
        if (chance(0.3)) let_eager_streams_run();
    }
}

void observe(const Operation& operation) {
    ++state.tick;
    for (auto [stream, number] : needs(operation)) {
        auto& queue = stream->unobserved;
        for (; !queue.empty() && queue.front()->number <= number; queue.pop_front())
            queue.front()->observed = state.tick;
        stream->observed = std::max(stream->observed, number);
        if (queue.empty()) state.unsettled.erase(stream);
    }
}

// False if it follows work that is held.
bool try_to_run(const Operation& operation) {
    run_through(operation);
    return operation.stream->finished >= operation.number;
}

void finish(const OperationRef operation) {
    while (!try_to_run(*operation)) state.released.wait(machine.lock);
    observe(*operation);
    ++state.waits;
    this_thread().wake_at = std::max(this_thread().wake_at, operation->end_time);
}

OperationRef enqueue(Stream& stream, const string& name, Work work, const OperationRef& awaited) {
    require_healthy(stream.device);
    while (stream.pending.size() >= kLaunchQueue && !try_to_run(*OperationRef(stream.last)))
        state.released.wait(machine.lock);
    const OperationRef operation = imagine(stream);
    if (work && state.to_hold.erase({name, state.submitted[name]++})) {
        operation->held = true;
        state.held.push_back(operation);
    }
    if (awaited) follow(*operation, *awaited);
    if (work) operation->latest_work = operation->issued;
    operation->name = name;
    operation->awaited = awaited;
    operation->work = std::move(work);
    stream.last = operation;
    stream.pending.push_back(operation);
    stream.unobserved.push_back(operation);
    state.busy.insert(&stream);
    state.unsettled.insert(&stream);

    let_eager_streams_run();
    for (Stream* other : vector(state.busy.begin(), state.busy.end())) {
        if (other->pending.empty() || other->pending.front()->issued > state.tick - kLongestDelay) continue;
        run_through(*OperationRef(other->last));
    }
    return operation;
}

}  // namespace

bool OlderFirst::operator()(const Stream* a, const Stream* b) const { return a->id < b->id; }

bool Operation::precedes(const Operation& later) const {
    if (stream == later.stream) return number <= later.number;
    const auto followed = later.after.find(stream);
    return observed < later.issued || (followed != later.after.end() && number <= followed->second);
}

string Operation::describe() const {
    return name + (range.empty() ? "" : " (" + range + ")") + " on stream " + std::to_string(stream->id) +
           " of device " + std::to_string(stream->device);
}

Stream& create_stream(int device, bool blocking, int priority, vector<int> multiprocessors) {
    require_device(device);
    require_healthy(device);
    Stream& stream = *new_stream(device, blocking, priority);
    stream.multiprocessors = multiprocessors;
    state.alive.insert(&stream);
    Record record("stream", device);
    record.number("stream", long(&stream)).number("priority", stream.priority).flag("blocking", blocking);
    record.number("multiprocessors", stream.width());
    return stream;
}

// The object stays, since its queued work still runs and clocks still name it.
void destroy_stream(CUstream handle) {
    require(state.alive.erase(reinterpret_cast<Stream*>(handle)), CUDA_ERROR_INVALID_HANDLE);
}

Stream& stream_of(CUstream handle) {
    static thread_local Stream* per_thread[kMaxDevices];
    const int device = this_thread().device;
    if (!handle || handle == CU_STREAM_LEGACY || handle == CU_STREAM_PER_THREAD) {
        require_device(device);
        Stream*& stream = (handle == CU_STREAM_PER_THREAD ? per_thread : state.legacy)[device];
        return *(stream ? stream : stream = new_stream(device, true, 0));
    }
    require(state.alive.contains(reinterpret_cast<Stream*>(handle)), CUDA_ERROR_INVALID_HANDLE);
    return *reinterpret_cast<Stream*>(handle);
}

OperationRef submit(Stream& stream, const string& name, Work work, Record& record) {
    record.text("name", name).number("stream", long(&stream)).number("priority", stream.priority);
    record.number("multiprocessors", stream.width()).number("tick", state.tick + 1);
    return enqueue(stream, name, std::move(work), nullptr);
}

OperationRef imagine(Stream& stream) {
    const auto operation = std::make_shared<Operation>();
    if (!this_thread().ranges.empty()) operation->range = this_thread().ranges.back();
    operation->stream = &stream;
    operation->number = stream.last ? stream.last->number + 1 : 1;
    operation->issued = ++state.tick;
    operation->waits = state.waits;
    operation->issue_time = now();
    if (stream.last) follow(*operation, *stream.last);
    Stream* legacy = state.legacy[stream.device];
    for (Stream* other : state.unsettled) {
        const bool paired = stream.blocking && other->blocking && (&stream == legacy || other == legacy);
        if (paired && other->device == stream.device) follow(*operation, *other->last);
    }
    return operation;
}

OperationRef mark(Stream& stream) { return enqueue(stream, "an event", nullptr, nullptr); }

void wait_on_stream(Stream& stream, const OperationRef& awaited) { enqueue(stream, "a wait", nullptr, awaited); }

void wait_on_host(const OperationRef& operation, int device, const char* call, bool spins) {
    require_healthy(device);
    Record record("wait", device);
    record.text("name", call).flag("spins", spins).number("tick", operation ? operation->latest_work : 0);
    if (operation) finish(operation);
    require_healthy(device);
}

void wait_for_device(int device, const char* call) {
    long latest_work = 0;
    for (Stream* stream : vector(state.unsettled.begin(), state.unsettled.end())) {
        if (stream->device != device) continue;
        latest_work = std::max(latest_work, stream->last->latest_work);
        finish(stream->last);
    }
    Record("wait", device).text("name", call).flag("spins", true).number("tick", latest_work);
}

bool is_complete(const OperationRef& operation) {
    if (!operation || operation->observed != LONG_MAX) return true;
    Stream& stream = *operation->stream;
    if (stream.finished < operation->number) {
        if (!chance(eagerness(stream)) && ++operation->polls < kMostPolls) return false;
        if (!try_to_run(*operation)) return false;
    }
    require_healthy(stream.device);
    if (operation->end_time > now()) return false;
    observe(*operation);
    return true;
}

void hold(const string& name, int spared) { state.to_hold.insert({name, state.submitted[name] + spared}); }

void release_held() {
    for (const OperationRef& operation : state.held) operation->held = false;
    state.held.clear();
    state.to_hold.clear();
    state.released.notify_all();
}

int count_held() { return state.held.size(); }

void wait_while_held(int device) {
    while (std::ranges::any_of(state.held, [&](auto& operation) { return operation->stream->device == device; }))
        state.released.wait(machine.lock);
}

void finish_everything() {
    release_held();
    while (!state.unsettled.empty()) finish((*state.unsettled.begin())->last);
    for (Stream* stream : state.alive) stream->time = 0;
    for (Stream* stream : state.legacy) {
        if (stream) stream->time = 0;
    }
    this_thread().wake_at = 0;
}

void reseed(u64 seed) {
    state.random.seed(seed);
    state.eagerness.clear();
}
