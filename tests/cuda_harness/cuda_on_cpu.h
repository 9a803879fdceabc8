// Just enough of CUDA for kernel.cu. Each thread of a block is a coroutine that runs until its next
// barrier. They take turns forwards or backwards, so a missing barrier changes the result.
#pragma once
#include <stdio.h>
#include <stdlib.h>

#include <coroutine>

[[noreturn]] inline void fail(const char* message) {
  fprintf(stderr, "%s\n", message);
  _Exit(1);
}

struct Thread {
  struct promise_type {
    Thread get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
    std::suspend_always initial_suspend() { return {}; }
    std::suspend_always final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() {}
  };
  std::coroutine_handle<> handle;
};

inline struct { unsigned x; } threadIdx, blockIdx;
inline int barrier;  // the line at which the running thread stopped, or 0 at its end

#define KERNEL Thread
#define __device__
#define __shared__ static  // the sanitiser guards the ends of static arrays too
#define __syncthreads() do { barrier = __LINE__; co_await std::suspend_always{}; } while (false)
#define __uint_as_float(bits) __builtin_bit_cast(float, bits)
#define __dmul_rn(x, y) ((x) * (y))

template <typename Start>
void run_grid(unsigned blocks, unsigned threads, bool backwards, Start start) {
  if (blocks == 0 || threads == 0 || threads > 1024) fail("Invalid launch.");
  for (unsigned b = 0; b < blocks; ++b) {
    blockIdx.x = backwards ? blocks - 1 - b : b;
    Thread all[1024];
    for (unsigned t = 0; t < threads; ++t) all[t] = start();
    for (int reached = -1; reached != 0;) {
      for (unsigned t = 0; t < threads; ++t) {
        threadIdx.x = backwards ? threads - 1 - t : t, barrier = 0;
        all[threadIdx.x].handle.resume();
        if (t > 0 && barrier != reached) fail("The threads wait at different barriers.");
        reached = barrier;
      }
    }
    for (unsigned t = 0; t < threads; ++t) all[t].handle.destroy();
  }
}
