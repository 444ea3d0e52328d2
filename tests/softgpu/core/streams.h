// Streams as queues of deferred work. An operation runs when the host waits for it, or earlier by a seeded
// chance that favours some streams and starves others.
#pragma once
#include <climits>
#include <deque>
#include <functional>
#include <memory>

#include "core/memory.h"

struct Stream;
struct Operation;
using OperationRef = std::shared_ptr<Operation>;
using Work = std::function<void(Operation&)>;

struct OlderFirst {
    bool operator()(const Stream* a, const Stream* b) const;
};

// A vector clock: for each stream, the number of the last of its operations that is followed.
using Clock = std::map<Stream*, long, OlderFirst>;

struct Operation {
    string name, range;
    Stream* stream;
    long number;  // within its stream
    Clock after;
    Work work;  // empty for the markers that record an event or wait for one
    OperationRef awaited;
    Footprint footprint;

    // These are ticks of one counter, which orders all that the host does.
    long issued;
    long observed = LONG_MAX;  // when the host learnt that it is complete
    long latest_work;          // the issue of the newest work that it follows, or is
    long waits;                // how many the host had finished when it issued this

    // Times are those of a device that started everything as soon as it could.
    double issue_time, end_time = 0;
    double busy_time = 0;  // how long its stream has worked, up to its end
    double seconds = -1;  // on a whole device; work that leaves this unset is charged its CPU time
    int polls = 0;
    bool held = false;  // it does not end until the test lets it, like a kernel in an endless loop

    // Whether a stream, a chain of events or a wait on the host puts this before `later`.
    bool precedes(const Operation& later) const;
    string describe() const;
};

struct Stream {
    int id, device, priority;
    bool blocking;                // it and the legacy default stream wait for each other
    vector<int> multiprocessors;  // those of its green context, if it has one
    CUgreenCtx green = nullptr;
    std::deque<OperationRef> pending, unobserved;
    OperationRef last;
    long finished = 0, observed = 0;  // numbers of operations
    double time = 0, busy_time = 0;

    int width() const { return multiprocessors.empty() ? setting("multiprocessors") : multiprocessors.size(); }
};

constexpr int kHighestPriority = -5;

Stream& create_stream(int device, bool blocking, int priority, vector<int> multiprocessors = {});
void destroy_stream(CUstream handle);
Stream& stream_of(CUstream handle);  // the default streams are those of this thread's device
inline CUstream handle_of(Stream& stream) { return reinterpret_cast<CUstream>(&stream); }

// Queue work, and describe it in `record`.
OperationRef submit(Stream& stream, const string& name, Work work, Record& record);
OperationRef mark(Stream& stream);
// Where an operation would stand in the ordering if it were queued now. It is not queued.
OperationRef imagine(Stream& stream);
void wait_on_stream(Stream& stream, const OperationRef& awaited);

// `call` names the CUDA function, for the log. A null operation is complete.
void wait_on_host(const OperationRef& operation, int device, const char* call, bool spins);
void wait_for_device(int device, const char* call);
bool is_complete(const OperationRef& operation);

// The work called `name` that is queued after `spared` more of its kind will be held.
void hold(const string& name, int spared);
void release_held();
int count_held();
// For calls that wait for a whole device without any ordering that a program could rely on.
void wait_while_held(int device);

void finish_everything();
void reseed(u64 seed);
