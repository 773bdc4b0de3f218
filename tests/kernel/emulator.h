// Enough of CUDA to run a kernel on a CPU. Each thread is a coroutine that goes on until it must
// meet others, so one gets as far ahead as it may. A barrier that is missing then shows as a result
// that depends on their order.
#include <cmath>
#include <cstring>
#include <ucontext.h>
#include <vector>
using namespace std;

#define __device__
#define __global__
#define __shared__
#define __noinline__
#define __cvta_generic_to_shared(pointer) ((pointer) - shared_memory)
#define __cvta_shared_to_generic(address) (shared_memory + (address))
#define __grid_constant__
#define __builtin_assume(fact)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __launch_bounds__(threads)

constexpr int WARP = 32, MOST_THREADS = 128, STACK = 1 << 20;
static struct { int x; } threadIdx, blockIdx, blockDim;
static ucontext_t scheduler, threads[MOST_THREADS];

struct Barrier {
  int arrived, rounds;
  void wait(int size) {
    int round = rounds;
    if (++arrived == size) arrived = 0, rounds++;
    do swapcontext(&threads[threadIdx.x], &scheduler); while (rounds == round);
  }
};

static void __syncthreads() {
  static Barrier block;
  block.wait(blockDim.x);
}

static Barrier warps[MOST_THREADS / WARP];

// What each thread of the warp has given.
template <class T> T* exchanged(T value) {
  static T offers[2][MOST_THREADS];  // in turns, since a thread may be one exchange ahead
  Barrier& warp = warps[threadIdx.x / WARP];
  T* offered = offers[warp.rounds % 2];
  offered[threadIdx.x] = value;
  warp.wait(WARP);
  return offered + threadIdx.x / WARP * WARP;
}

template <class T> T __shfl_xor_sync(unsigned, T value, int bits) {
  return exchanged(value)[threadIdx.x % WARP ^ bits];
}

static unsigned __ballot_sync(unsigned, bool yes) {
  unsigned votes = 0;
  bool* given = exchanged(yes);
  for (int lane = 0; lane < WARP; lane++) votes |= unsigned(given[lane]) << lane;
  return votes;
}

static int __popc(unsigned bits) { return __builtin_popcount(bits); }

template <class T> T erfinv(T y) {
  double x = 0, step = 1;
  for (int i = 0; i < 100 && fabs(step) > 1e-15; i++)
    x -= step = (erf(x) - y) * sqrt(M_PI) / 2 * exp(x * x);
  return fabs(y) < 1 ? x : fabs(y) == 1 ? y * INFINITY : NAN;
}

static void launch(void* arguments);  // which follows the kernel
static void* given;
static bool done[MOST_THREADS];

extern "C" void emulate(void* arguments, int blocks, int count, int backwards) {
  static vector<char> stacks(size_t(MOST_THREADS) * STACK);
  given = arguments, blockDim.x = count;
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    for (int i = 0; i < count; i++) {
      getcontext(&threads[i]);
      threads[i].uc_stack.ss_sp = &stacks[size_t(i) * STACK], threads[i].uc_stack.ss_size = STACK;
      threads[i].uc_link = &scheduler, done[i] = false;
      makecontext(&threads[i], [] { launch(given), done[threadIdx.x] = true; }, 0);
    }
    for (int left = count; left > 0;)
      for (int i = 0; i < count; i++)
        if (threadIdx.x = backwards ? count - 1 - i : i; !done[threadIdx.x]) {
          swapcontext(&scheduler, &threads[threadIdx.x]);
          left -= done[threadIdx.x];
        }
  }
}
