// The two register-blocked products that every matrix kernel is made of.
#pragma once

#include "rows.h"

struct MultiplyAdd {
  static constexpr int kRowsPerLane = 1;
  static constexpr bool kIntegers = false;
  template <class V>
  static ALWAYS_INLINE void apply(V& sum, V a, V b) { sum = multiply_add(sum, a, b); }
};

#ifdef __AVX512F__
// Each 32-bit lane holds two rows' bfloat16 values. Written as assembly so that the compiler
// cannot use these instructions anywhere that the run-time check does not guard.
struct PairDot {
  static constexpr int kRowsPerLane = 2;
  static constexpr bool kIntegers = false;
  using V = Vec<float>;
  static ALWAYS_INLINE void apply(V& sum, V a, V b) {
    asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  }
  static ALWAYS_INLINE V pair(V first, V second) {
    using Halves = VectorOf<std::int16_t, 32>::type;
    Halves halves;
    asm("vcvtne2ps2bf16 %2, %1, %0" : "=v"(halves) : "v"(second), "v"(first));
    const Halves interleave = {0, 16, 1, 17, 2,  18, 3,  19, 4,  20, 5,  21, 6,  22, 7,  23,
                               8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31};
    asm("vpermw %0, %1, %0" : "+v"(halves) : "v"(interleave));
    return reinterpret_cast<V>(halves);
  }
};
#elif defined(__AVX2__)
// Each 32-bit lane holds two rows' 16-bit integers, and the sums are 32-bit integers. Columns are
// scaled to a norm of kNorm, so by Cauchy-Schwarz neither can overflow. Over a panel's rows that
// keeps a bit or two more than bfloat16 would.
struct PairDot {
  static constexpr int kRowsPerLane = 2;
  static constexpr bool kIntegers = true;
  static constexpr float kNorm = 32000;
  using V = Vec<float>;
  static ALWAYS_INLINE void apply(V& sum, V a, V b) {
    V products;
    asm("vpmaddwd %3, %2, %1; vpaddd %1, %0, %0" : "+x"(sum), "=&x"(products) : "x"(a), "x"(b));
  }
  static ALWAYS_INLINE V pair(V first, V second) {
    asm("vcvtps2dq %0, %0; vcvtps2dq %1, %1; vpslld $16, %1, %1; vpblendw $0xaa, %1, %0, %0"
        : "+&x"(first), "+&x"(second));
    return first;
  }
  static ALWAYS_INLINE V to_float(V sum) {
    asm("vcvtdq2ps %0, %0" : "+x"(sum));
    return sum;
  }
};
#endif

// With 16 registers a tile is so short that the loop around it counts, and is unrolled.
constexpr int kTurns = kRegisters == 16 ? 4 : 1;

// Calls turn(i) for i in [0, count), and prefetches a line or two for every `Turns` of them.
// Asking faster than the arithmetic uses lines leaves the memory idle for the rest of a block.
template <int Turns, int MultiplyAdds, class Turn>
ALWAYS_INLINE void repeat(i64 count, Prefetch& ahead, Turn&& turn) {
  Prefetch prefetch = ahead;
  i64 i = 0;
  for (; i + Turns <= count; i += Turns) {
    prefetch.advance<kVectorBytes == 64 && MultiplyAdds <= 16 ? 2 : 1>();
    if (Turns > 1 && prefetch.urgent) prefetch.advance<1>();
    UNROLL for (int u = 0; u < Turns; ++u) turn(i + u);
  }
  for (; Turns > 1 && i < count; ++i) turn(i);
  ahead = prefetch;
}

// sum[r][v] += the sum over p of a[p, r] * b(p, v).
template <class Op, int Turns, class T, int Rows, int Vectors, class Load>
ALWAYS_INLINE void outer_products(const T* a, i64 a_stride, Load b, i64 depth,
                                  Vec<T> (&sum)[Rows][Vectors], Prefetch& ahead) {
  repeat<Turns, Rows * Vectors>(depth, ahead, [&](i64 p) INLINED {
    Vec<T> right[Vectors];
    UNROLL for (int v = 0; v < Vectors; ++v) right[v] = b(p, v);
    UNROLL for (int r = 0; r < Rows; ++r) {
      const Vec<T> left = broadcast(a[p * a_stride + r]);
      UNROLL for (int v = 0; v < Vectors; ++v) Op::apply(sum[r][v], left, right[v]);
    }
  });
}

template <int Parity>
struct EverySecond {
  static constexpr int at(int lane) { return 2 * lane + Parity; }
};

// out[i] = the sum of the lanes of vectors[i]. Adding neighbours, two vectors at a time,
// takes a quarter of the shuffles that summing each vector alone would.
template <class T, int Count, int Span = kLanes<T>>
ALWAYS_INLINE void sum_lanes(const Vec<T> (&vectors)[Count], T* out) {
  if constexpr (Span == 1) {
    UNROLL for (int i = 0; i < Count; ++i) store(out + i * kLanes<T>, vectors[i]);
  } else {
    Vec<T> merged[(Count + 1) / 2];
    UNROLL for (int i = 0; i < Count; i += 2) {
      const Vec<T> a = vectors[i], b = vectors[i + 1 < Count ? i + 1 : i];
      merged[i / 2] = shuffle<T, EverySecond<0>>(a, b) + shuffle<T, EverySecond<1>>(a, b);
    }
    sum_lanes<T, (Count + 1) / 2, Span / 2>(merged, out);
  }
}

// A tile of inner products, each still spread over a vector's lanes.
template <class T, int Rows, int Columns>
struct InnerProducts {
  Vec<T> sum[Rows * Columns] = {};

  // Positions [begin, end) of row `first` + r of a, with those of row c of b.
  template <int Turns, class Source>
  ALWAYS_INLINE void add(const Source a, i64 first, i64 begin, i64 end, const T* b, i64 stride,
                         Prefetch& ahead) {
    repeat<Turns, Rows * Columns>(ceil_div(end - begin, kLanes<T>), ahead, [&](i64 turn) INLINED {
      const i64 j = begin + turn * kLanes<T>, column = a.column(j);
      Vec<T> left[Rows];
      UNROLL for (int r = 0; r < Rows; ++r) left[r] = a.at(first + r, column);
      UNROLL for (int c = 0; c < Columns; ++c) {
        const Vec<T> right = load(b + c * stride + j);
        UNROLL for (int r = 0; r < Rows; ++r) {
          MultiplyAdd::apply(sum[r * Columns + c], left[r], right);
        }
      }
    });
  }

  ALWAYS_INLINE void pause(T* to) const {
    UNROLL for (int i = 0; i < Rows * Columns; ++i) store(to + i * kLanes<T>, sum[i]);
  }

  ALWAYS_INLINE void resume(const T* from) {
    UNROLL for (int i = 0; i < Rows * Columns; ++i) sum[i] = load(from + i * kLanes<T>);
  }

  ALWAYS_INLINE void finish(T* out, i64 stride) const {
    T dots[round_up(Rows * Columns, kLanes<T>)];
    sum_lanes<T>(sum, dots);
    UNROLL for (int r = 0; r < Rows; ++r) {
      std::memcpy(out + r * stride, dots + r * Columns, Columns * sizeof(T));
    }
  }
};
