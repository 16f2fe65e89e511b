// The Walsh-Hadamard transform along the middle axis of a contiguous (outer, length, inner) array.
// On the flat array that is one butterfly stage at each stride from inner to length * inner / 2.
#pragma once

#include "rows.h"

template <int Radix, class V>
ALWAYS_INLINE void butterflies(V (&values)[Radix]) {
  UNROLL for (int half = 1; half < Radix; half *= 2) {
    UNROLL for (int i = 0; i < Radix; ++i) {
      if (i & half) continue;
      const V a = values[i], b = values[i + half];
      values[i] = a + b;
      values[i + half] = a - b;
    }
  }
}

template <int Stride>
struct Partner {
  static constexpr int at(int lane) { return lane ^ Stride; }
};

template <int Stride, int Lanes>
struct SecondWhereSet {
  static constexpr int at(int lane) { return lane & Stride ? Lanes + lane : lane; }
};

// The stages at strides from `first` up to the vector's width, inside one register.
template <class T, int Stride = 1>
ALWAYS_INLINE Vec<T> butterflies_within(Vec<T> value, i64 first) {
  if constexpr (Stride < kLanes<T>) {
    if (Stride >= first) {
      const Vec<T> sign = shuffle<T, SecondWhereSet<Stride, kLanes<T>>>(broadcast<T>(1), broadcast<T>(-1));
      value = sign * value + shuffle<T, Partner<Stride>>(value, value);
    }
    return butterflies_within<T, 2 * Stride>(value, first);
  }
  return value;
}

// log2(Radix) stages at once, on positions [begin, end) of Radix runs that lie `stride` apart.
template <int Radix, class T>
ALWAYS_INLINE void radix_pass(const T* from, T* to, i64 stride, i64 begin, i64 end, T scale,
                              i64 within) {
  i64 j = begin;
  for (; j + kLanes<T> <= end; j += kLanes<T>) {
    Vec<T> values[Radix];
    UNROLL for (int i = 0; i < Radix; ++i) values[i] = scale * load(from + i * stride + j);
    if (within < kLanes<T>) {
      UNROLL for (int i = 0; i < Radix; ++i) values[i] = butterflies_within<T>(values[i], within);
    }
    butterflies(values);
    UNROLL for (int i = 0; i < Radix; ++i) store(to + i * stride + j, values[i]);
  }
  for (; j < end; ++j) {
    T values[Radix];
    UNROLL for (int i = 0; i < Radix; ++i) values[i] = scale * from[i * stride + j];
    butterflies(values);
    UNROLL for (int i = 0; i < Radix; ++i) to[i * stride + j] = values[i];
  }
}

// Eight runs a power of two apart still fit the ways of one L1 set.
template <class Body>
ALWAYS_INLINE void with_radix(i64 length, Body&& body) {
  with_size<4>(length >= 8 ? 4 : length >= 4 ? 3 : length,
               [&](auto size) { body(std::integral_constant<int, 1 << (size - 1)>{}); });
}

// Every stage of `size` elements that fit in L1, the first of them reading `from`.
template <class T>
void hadamard_in_cache(const T* from, T* to, i64 size, i64 length, i64 inner, T scale) {
  const i64 span = length * inner;
  i64 stride = inner, within = kLanes<T>;
  if (kLanes<T> % inner == 0 && span >= kLanes<T>) within = inner, stride = kLanes<T>;
  do {
    with_radix(span / stride, [&](auto radix) {
      for (i64 at = 0; at < size; at += radix * stride) {
        radix_pass<radix>(from + at, to + at, stride, 0, stride, scale, within);
      }
      stride *= radix;
    });
    from = to, scale = 1, within = kLanes<T>;
  } while (stride < span);
}

constexpr i64 kHadamardCacheBytes = 32 * 1024;

// `count` transforms. Depth first, so that each level of cache finishes the stages it can hold.
template <class T>
void hadamard(const T* from, T* to, i64 count, i64 length, i64 inner, T scale, i64 threads) {
  const i64 span = length * inner, fitting = kHadamardCacheBytes / sizeof(T) / span;
  if (threads > 1 && (count % threads == 0 || count >= 8 * threads || length <= 8)) {
    parallel_ranges(count, threads, [&](i64, i64 begin, i64 end) {
      hadamard(from + begin * span, to + begin * span, end - begin, length, inner, scale, 1);
    });
    return;
  }
  if (fitting > 0 || length <= 8) {
    const i64 step = std::max<i64>(fitting, 1);
    for (i64 i = 0; i < count; i += step) {
      const i64 size = std::min(step, count - i) * span;
      hadamard_in_cache(from + i * span, to + i * span, size, length, inner, scale);
    }
    return;
  }
  const i64 stride = span / 8;
  for (i64 i = 0; i < count; ++i, from += span, to += span) {
    hadamard(from, to, 8, length / 8, inner, scale, threads);
    parallel_ranges(ceil_div(stride, kLanes<T>), threads, [&](i64, i64 begin, i64 end) {
      radix_pass<8, T>(to, to, stride, begin * kLanes<T>, std::min(end * kLanes<T>, stride), 1,
                       kLanes<T>);
    });
  }
}
