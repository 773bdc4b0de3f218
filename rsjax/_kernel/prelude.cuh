// What every part of a kernel begins with. Where C++ leaves a result undefined, these give XLA's.

extern __shared__ __align__(16) char shared_memory[];

// The kernel's arrays. The stride is that between two calls, and 0 if all of them share the array.
struct Arguments { struct { char* start; long long stride; } arrays[MOST_ARRAYS]; };

struct Complex { float real, imag; };

template <class To, class From> __device__ inline To bits(From a) {
  To b;
  memcpy(&b, &a, sizeof b);
  return b;
}

// A NaN on either side is passed on.
template <class T> __device__ inline T maximum(T a, T b) { return a > b || a != a ? a : b; }
template <class T> __device__ inline T minimum(T a, T b) { return a < b || a != a ? a : b; }
template <class T> __device__ inline T sign_of(T a) { return a > 0 ? T(1) : a < 0 ? T(-1) : a; }

template <class T> __device__ inline T quotient(T a, T b) {
  return b == 0 ? T(-1) : b < 0 && b == T(-1) ? T(0ULL - a) : a / b;
}

template <class Whole, class Real> __device__ inline Whole saturated(Real a, Whole low, Whole high) {
  return a != a ? 0 : a <= Real(low) ? low : a >= Real(high) ? high : Whole(a);
}

// The start of a slice, which is moved as far as it takes for the slice to fit.
template <class T> __device__ inline int clamped(T start, int last) {
  return start < 0 ? 0 : start > T(last) ? last : int(start);
}

__device__ inline char* own_row(const Arguments& arguments, int place) {
  char* row = arguments.arrays[place].start + blockIdx.x * arguments.arrays[place].stride;
  __builtin_assume(__isGlobal(row));
  return row;
}

// Unless the address is hidden from the compiler, it is slowly worked out again after every call.
__device__ inline char* own_shared_memory() {
  unsigned address = __shfl_xor_sync(~0U, unsigned(__cvta_generic_to_shared(shared_memory)), 1);
  return (char*)__builtin_assume_aligned(__cvta_shared_to_generic(address), 16);
}

// How many threads of this one's group say yes.
template <int SIZE> __device__ inline int votes(bool yes) {
  return __popc(__ballot_sync(~0U, yes) >> threadIdx.x % 32 / SIZE * SIZE << (32 - SIZE));
}
