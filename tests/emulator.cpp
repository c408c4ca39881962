// Runs a CUDA kernel on the CPU. A block's threads are coroutines, each of which runs alone from one
// barrier to the next, in rising or in falling order. Blocks run one after another.
//
// The kernel is compiled with -fsanitize=thread, and this file supplies the hooks that it then calls
// at each access to memory. They report races, and accesses outside the memory that the launch has.
#include <setjmp.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <ucontext.h>

#include <algorithm>
#include <vector>

namespace {
constexpr int MOST_THREADS = 256, WARP = 32, STACK = 1 << 18;
enum State { READY, AT_WARP, AT_BLOCK, ENDED };
struct Thread { jmp_buf place; State state; };
// A thread, and the barriers that its block and its warp had passed.
struct Visit { int thread = -1; long block_epoch = 0, warp_epoch = 0; };
// Of a word: its last write, its last read, and an earlier read by another thread, if possible one
// of another warp.
struct Shadow { Visit write, read, other_read; };
struct Range { uintptr_t start, stop; std::vector<Shadow> words; };

Thread threads[MOST_THREADS];
alignas(64) char stacks[MOST_THREADS][STACK];
jmp_buf scheduler;
void (*entry)(long long*);
long long* arguments;
long block_epoch = 0, warp_epochs[MOST_THREADS / WARP], barriers;
double offered[MOST_THREADS];
std::vector<Range> ranges;
char fault[200];
int current_thread, current_block;
double* current_shared;

void pause(State state) {
  threads[current_thread].state = state;
  if (!_setjmp(threads[current_thread].place)) _longjmp(scheduler, 1);
}

void fail(const char* what, long offset = 0) {
  if (!fault[0]) snprintf(fault, sizeof fault, "%s (thread %d, word %ld)", what, current_thread, offset);
}

void live() {
  pause(READY);
  entry(arguments);
  pause(ENDED);
}

void start(int thread) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stacks[thread];
  context.uc_stack.ss_size = STACK;
  makecontext(&context, live, 0);
  current_thread = thread;
  if (!_setjmp(scheduler)) setcontext(&context);
}

void resume(int thread) {
  current_thread = thread;
  if (!_setjmp(scheduler)) _longjmp(threads[thread].place, 1);
}

// A warp runs ahead of the others, through all its own barriers, until the block must meet.
State run_warp(int warp, bool is_falling) {
  for (;; ++warp_epochs[warp]) {
    for (int k = 0; k < WARP; ++k) resume(warp * WARP + (is_falling ? WARP - 1 - k : k));
    const State state = threads[warp * WARP].state;
    for (int k = 1; k < WARP; ++k)
      if (threads[warp * WARP + k].state != state) fail("threads of a warp wait at different barriers");
    if (state != AT_WARP || fault[0]) return state;
  }
}

void run_block(int count, bool is_falling) {
  for (int thread = 0; thread < count; ++thread) start(thread);
  for (State state = AT_BLOCK; state != ENDED && !fault[0]; ++block_epoch, ++barriers) {
    for (int k = 0; k < count / WARP && !fault[0]; ++k) {
      const State own = run_warp(is_falling ? count / WARP - 1 - k : k, is_falling);
      if (k && own != state) fail("some warps skip a barrier");
      state = own;
    }
  }
}

bool is_unordered(const Visit& earlier) {
  if (earlier.thread < 0 || earlier.thread == current_thread || earlier.block_epoch != block_epoch)
    return false;
  const int warp = current_thread / WARP;
  return earlier.thread / WARP != warp || earlier.warp_epoch == warp_epochs[warp];
}

void visit(void* pointer, int size, bool writes) {
  const uintptr_t address = (uintptr_t)pointer;
  if (address - (uintptr_t)stacks < sizeof stacks) return;
  static size_t last = 0;
  if (last >= ranges.size() || address < ranges[last].start || address >= ranges[last].stop) {
    auto is_before = [](uintptr_t x, const Range& range) { return x < range.start; };
    last = std::upper_bound(ranges.begin(), ranges.end(), address, is_before) - ranges.begin() - 1;
  }
  if (last >= ranges.size() || address + size > ranges[last].stop) {
    fail("an access is outside the device's memory");
    return pause(ENDED);
  }
  Range& range = ranges[last];
  if (range.words.empty()) range.words.resize((range.stop - range.start + 7) / 8);
  const long offset = (address - range.start) / 8;
  Shadow& word = range.words[offset];
  const Visit now{current_thread, block_epoch, warp_epochs[current_thread / WARP]};
  if (is_unordered(word.write)) fail("a race with an earlier write", offset);
  if (writes && (is_unordered(word.read) || is_unordered(word.other_read)))
    fail("a race with an earlier read", offset);
  const bool is_foreign = is_unordered(word.other_read) && word.other_read.thread / WARP != now.thread / WARP;
  if (!writes && is_unordered(word.read) && !is_foreign) word.other_read = word.read;
  (writes ? word.write : word.read) = now;
}
}  // namespace

extern "C" {
void __syncthreads() { pause(AT_BLOCK); }
void __syncwarp() { pause(AT_WARP); }

double __shfl_xor_sync(unsigned, double x, int distance) {
  offered[current_thread] = x;
  __syncwarp();
  x = offered[current_thread ^ distance];
  __syncwarp();
  return x;
}

unsigned long long atomicAdd(unsigned long long* counter, unsigned long long amount) {
  return (*counter += amount) - amount;
}

long long NANOSECONDS() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000000LL + now.tv_nsec;
}

// As rough as the hardware's, which reads and gives only the upper half of a number's bits.
double Estimate(double x) {
  uint64_t bits;
  x = 1.0 / x;
  memcpy(&bits, &x, 8);
  bits &= ~0xffffffffull;
  memcpy(&x, &bits, 8);
  return x;
}

int thread_number() { return current_thread; }
int block_number() { return current_block; }
double* shared_memory() { return current_shared; }

#define HOOKS(size) \
  void __tsan_read##size(void* address) { visit(address, size, false); } \
  void __tsan_write##size(void* address) { visit(address, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void*, size_t) {}
void __tsan_write_range(void*, size_t) {}
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}

// `memory` has the start and the stop of each tensor. Returns what went wrong, or nothing.
const char* launch(void (*kernel)(long long*), long long* words, long blocks, long count,
                   long shared_bytes, long is_falling, uintptr_t* memory, long tensors) {
  std::vector<double> shared(shared_bytes / 8);
  entry = kernel, arguments = words, current_shared = shared.data(), fault[0] = 0, barriers = 0;
  ranges.assign({{(uintptr_t)shared.data(), (uintptr_t)shared.data() + shared_bytes, {}}});
  for (long k = 0; k < tensors; ++k) ranges.push_back({memory[2 * k], memory[2 * k + 1], {}});
  std::sort(ranges.begin(), ranges.end(), [](auto& a, auto& b) { return a.start < b.start; });
  for (long k = 0; k < blocks && !fault[0]; ++k) {
    memset(shared.data(), is_falling ? 0x40 : 0xff, shared_bytes);  // 32.5, or NaN
    current_block = is_falling ? blocks - 1 - k : k;
    run_block(count, is_falling);
  }
  return fault;
}

long barriers_passed() { return barriers; }
}
