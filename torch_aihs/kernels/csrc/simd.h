// Vectors, buffers and threads. The compiler's flags alone decide the vector width.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#define INLINED __attribute__((always_inline))
#define ALWAYS_INLINE inline INLINED
#ifdef AIHS_NO_UNROLL  // the sanitizers take many minutes to instrument unrolled tiles
#define UNROLL
#else
#define UNROLL _Pragma("GCC unroll 32")
#endif

using i64 = std::int64_t;

// AIHS_WIDE_VECTORS lets any CPU test the shapes of the AVX-512 tiles.
#if defined(__AVX512F__) || defined(AIHS_WIDE_VECTORS)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif
constexpr i64 kCacheLine = 64;

// Sums in the working precision move into float64 after this many rows.
constexpr i64 kSumRows = 256;

template <class T, int Lanes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
  typedef T unaligned __attribute__((vector_size(Lanes * sizeof(T)), aligned(sizeof(T))));
};
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
using Vec = typename VectorOf<T, kLanes<T>>::type;

template <class T>
ALWAYS_INLINE Vec<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, kLanes<T>>::unaligned*>(from);
}

template <class T>
ALWAYS_INLINE void store(T* to, Vec<T> value) {
  *reinterpret_cast<typename VectorOf<T, kLanes<T>>::unaligned*>(to) = value;
}

template <class T>
ALWAYS_INLINE Vec<T> broadcast(T value) {
  return value - Vec<T>{};
}

// sum + a * b. With only 16 registers, GCC's own choice of instruction spills an unrolled tile.
template <class V>
ALWAYS_INLINE V multiply_add(V sum, V a, V b) {
  if constexpr (kVectorBytes != 32) {
    sum += a * b;
  } else if constexpr (sizeof(a[0]) == 4) {
    asm("vfmadd231ps %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b));
  } else {
    asm("vfmadd231pd %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b));
  }
  return sum;
}

// Lane i of the result is lane Pick::at(i) of a and b laid end to end.
template <class T, class Pick, int... Lane>
ALWAYS_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::at(Lane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::at(Lane)...});
#endif
}

template <class T, class Pick>
ALWAYS_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b) {
  return shuffle<T, Pick>(a, b, std::make_integer_sequence<int, kLanes<T>>{});
}

// total[0:lanes] += value, in float64.
template <class T>
ALWAYS_INLINE void add_to(double* total, Vec<T> value) {
  using Wide = VectorOf<double, kLanes<T>>;
  const auto wide = __builtin_convertvector(value, typename Wide::type);
  const double* lanes = reinterpret_cast<const double*>(&wide);
  UNROLL for (int j = 0; j < kLanes<T>; j += kLanes<double>) {
    store(total + j, load(total + j) + load(lanes + j));
  }
}

constexpr i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
constexpr i64 round_up(i64 a, i64 b) { return ceil_div(a, b) * b; }

// Calls body with `size`, which lies in [1, Max], as a compile-time constant.
template <int Max, class Body>
ALWAYS_INLINE void with_size(i64 size, Body&& body) {
  if constexpr (Max > 1) {
    if (size < Max) return with_size<Max - 1>(size, body);
  }
  body(std::integral_constant<int, Max>{});
}

// Faulting in 4 KB pages costs more than a pass over them, so ask for 2 MB ones.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] i64 bytes) {
#ifdef MADV_HUGEPAGE
  constexpr i64 kPage = 2 << 20;
  const i64 address = reinterpret_cast<std::intptr_t>(data);
  const i64 first = round_up(address, kPage), last = (address + bytes) / kPage * kPage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// Zeroed, cache-aligned scratch. Allocate it outside parallel regions, where throwing is safe.
template <class T>
class Buffer {
 public:
  explicit Buffer(i64 size) {
    const i64 bytes = round_up(size * sizeof(T), kCacheLine);
    void* data;  // macOS before 10.13 has no aligned operator new
    if (posix_memalign(&data, kCacheLine, std::max(bytes, kCacheLine))) throw std::bad_alloc();
    data_.reset(static_cast<T*>(data));
    prefer_huge_pages(data_.get(), bytes);
    std::memset(data_.get(), 0, bytes);
  }
  operator T*() const { return data_.get(); }

 private:
  struct Free {
    void operator()(T* data) const { std::free(data); }
  };
  std::unique_ptr<T, Free> data_;
};

template <class Worker, class... Args>
std::vector<Worker> make_workers(i64 count, const Args&... args) {
  std::vector<Worker> workers;
  workers.reserve(count);
  for (i64 i = 0; i < count; ++i) workers.emplace_back(args...);
  return workers;
}

// GOMP_parallel, from the OpenMP runtime that torch has loaded. Linking one of our own would start
// a second pool with some compilers, and none with Apple's. Null means one thread.
using Parallel = void (*)(void (*work)(void*), void* data, unsigned threads, unsigned flags);
inline Parallel run_in_parallel = nullptr;

// Runs body(task) for each task. No result depends on who runs a task.
template <class Body>
void parallel_for(i64 tasks, i64 threads, Body&& body) {
  std::atomic<i64> next{0};
  auto work = [&] {
    for (i64 task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks;) body(task);
  };
  if (threads == 1 || tasks == 1 || !run_in_parallel) return work();
  run_in_parallel([](void* data) { (*static_cast<decltype(work)*>(data))(); }, &work, threads, 0);
}

// Runs body(part, begin, end) on `parts` equal ranges of [0, size).
template <class Body>
void parallel_ranges(i64 size, i64 parts, Body&& body) {
  parallel_for(parts, parts,
               [&](i64 part) { body(part, size * part / parts, size * (part + 1) / parts); });
}
