// Reading rows: the only code that touches the caller's matrices.
#pragma once

#include "simd.h"

enum Storage : i64 { kFloat16, kBFloat16, kFloat32, kFloat64, kLabels };

// These three mirror the structures in native.py.
struct Matrix {
  const void* data;
  const double* shift;
  i64 columns, stride, storage;
};

struct Block {
  Matrix x, y;
  const double* weight;  // null for equal weights
  i64 rows, in_float64, threads;

  double root_weight(i64 row) const { return weight ? std::sqrt(weight[row]) : 1; }
};

// Row r of a sketch is the sum over t of coefficient[r, t] times row index[r, t].
struct Mixture {
  const i64* index;
  const double* coefficient;
  i64 rows, terms;
};

ALWAYS_INLINE float from_bits(std::uint32_t bits) {
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

struct BFloat16 {
  std::uint16_t bits;
  operator float() const { return from_bits(std::uint32_t(bits) << 16); }
};

struct Float16 {
  std::uint16_t bits;
  // Free of branches, so that loops over it vectorise.
  operator float() const {
    const std::uint32_t magnitude = bits & 0x7fff, sign = std::uint32_t(bits & 0x8000) << 16;
    const std::uint32_t subnormal = -std::uint32_t(magnitude < 0x400);
    const std::uint32_t special = -std::uint32_t(magnitude >= 0x7c00);
    const std::uint32_t exponent = 112 + (subnormal & 1) + (special & 112);
    return from_bits(sign | ((magnitude << 13) + (exponent << 23))) -
           from_bits(subnormal & (sign | (113u << 23)));
  }
};

// Asks for the next rows a line at a time, so that memory works while the arithmetic runs.
struct Prefetch {
  std::uintptr_t next = 0, end = 0;
  bool urgent = false;  // there is little arithmetic for each line

  template <int Lines>
  ALWAYS_INLINE void advance() {
    if (next >= end) return;
    UNROLL for (int i = 0; i < Lines; ++i, next += kCacheLine) {
      __builtin_prefetch(reinterpret_cast<const void*>(next));
    }
  }
};

// Rows that are centred in the register as they are loaded. So that nothing is read past a row's
// end, its last vector is moved back to overlap the one before.
template <class T>
struct View {
  const T *data, *shift;
  i64 stride, last;  // last: the column at which the last vector starts

  ALWAYS_INLINE i64 column(i64 position) const { return position < last ? position : last; }
  ALWAYS_INLINE Vec<T> at(i64 row, i64 column) const {
    return load(data + row * stride + column) - load(shift + column);
  }
};

// A centred, aligned copy of a View, laid out by position.
template <class T>
struct Copy {
  T* data;
  i64 stride;

  ALWAYS_INLINE i64 column(i64 position) const { return position; }
  ALWAYS_INLINE Vec<T> at(i64 row, i64 column) const { return load(data + row * stride + column); }
};

// A View that fills a Copy as it is read, so that the copying hides behind arithmetic.
template <class T>
struct Copying {
  View<T> from;
  Copy<T> to;

  ALWAYS_INLINE i64 column(i64 position) const { return position; }
  ALWAYS_INLINE Vec<T> at(i64 row, i64 position) const {
    const Vec<T> value = from.at(row, from.column(position));
    store(to.data + row * to.stride + position, value);
    return value;
  }
};

// The position at which a View of `columns` columns shows `column`.
template <class T>
constexpr i64 position_of(i64 column, i64 columns) {
  const bool moved = columns > kLanes<T> && column >= columns / kLanes<T> * kLanes<T>;
  return moved ? column + round_up(columns, kLanes<T>) - columns : column;
}

// An odd number of cache lines, so that rows do not compete for the same cache sets.
template <class T>
constexpr i64 padded_stride(i64 columns) {
  constexpr i64 line = kCacheLine / sizeof(T);
  return (ceil_div(columns, line) | 1) * line;
}

// Converts rows of one matrix to T and centres them.
template <class T>
class Reader {
 public:
  Reader(const Matrix& matrix, i64 view_rows)
      : matrix_(matrix), stride_(padded_stride<T>(matrix.columns)), view_rows_(view_rows),
        shift_(stride_), zeros_(stride_), converted_(view_rows * stride_) {
    std::copy_n(matrix.shift, matrix.columns, static_cast<T*>(shift_));
  }

  // view_rows rows, of which `count` are real: in place if they can be, else in a buffer.
  View<T> view(i64 first, i64 count) const {
    const i64 last = std::max<i64>(matrix_.columns - kLanes<T>, 0);
    constexpr i64 own = std::is_same_v<T, double> ? kFloat64 : kFloat32;
    if (matrix_.storage == own && matrix_.columns >= kLanes<T> && count == view_rows_) {
      const T* data = static_cast<const T*>(matrix_.data) + first * matrix_.stride;
      return {data, shift_, matrix_.stride, last};
    }
    read(first, count, nullptr, converted_, stride_);
    return {converted_, zeros_, stride_, last};
  }

  // Row r of out = factor[r] * (row first + r - shift), or += where Add is set.
  template <bool Add = false>
  void read(i64 first, i64 count, const T* factor, T* out, i64 stride) const {
    if (matrix_.columns == 0) return;
    const T* shift = shift_;
    switch (matrix_.storage) {
      case kFloat16: return convert<Add, Float16>(first, count, factor, shift, out, stride);
      case kBFloat16: return convert<Add, BFloat16>(first, count, factor, shift, out, stride);
      case kFloat32: return convert<Add, float>(first, count, factor, shift, out, stride);
      case kFloat64: return convert<Add, double>(first, count, factor, matrix_.shift, out, stride);
      default: return expand_labels<Add>(first, count, factor, out, stride);
    }
  }

  Prefetch prefetch(i64 first, i64 last) const {
    if (first >= last || matrix_.stride > 2 * matrix_.columns) return {};
    const i64 item = matrix_.storage == kFloat64 ? 8 : matrix_.storage == kFloat32 ? 4 : 2;
    const auto base = reinterpret_cast<std::uintptr_t>(matrix_.data);
    return {base + first * matrix_.stride * item, base + last * matrix_.stride * item};
  }

 private:
  template <bool Add, class Stored, class Shift>
  void convert(i64 first, i64 count, const T* factor, const Shift* __restrict shift,
               T* __restrict out, i64 stride) const {
    const i64 columns = matrix_.columns;
    for (i64 r = 0; r < count; ++r, out += stride) {
      const Stored* __restrict row =
          static_cast<const Stored*>(matrix_.data) + (first + r) * matrix_.stride;
      const T scale = factor ? factor[r] : T(1);
      for (i64 j = 0; j < columns; ++j) {
        const T value = scale * T(Shift(row[j]) - shift[j]);
        out[j] = Add ? out[j] + value : value;
      }
    }
  }

  template <bool Add>
  void expand_labels(i64 first, i64 count, const T* factor, T* out, i64 stride) const {
    const T* shift = shift_;
    for (i64 r = 0; r < count; ++r, out += stride) {
      const i64 label = static_cast<const i64*>(matrix_.data)[(first + r) * matrix_.stride];
      const T scale = factor ? factor[r] : T(1);
      for (i64 j = 0; j < matrix_.columns; ++j) {
        const T value = scale * (T(j == label) - shift[j]);
        out[j] = Add ? out[j] + value : value;
      }
    }
  }

  Matrix matrix_;
  i64 stride_, view_rows_;
  Buffer<T> shift_, zeros_, converted_;
};

// A few rows of sqrt(weight) * [x - shift, 1, y - shift], or of a sketch of them, in cache.
template <class T>
class Stage {
 public:
  static constexpr i64 kRows = 8;

  Stage(const Block& block, const Mixture* mixture)
      : width(block.x.columns + 1 + block.y.columns),
        stride(round_up(width, kLanes<T>)),
        values(kRows * stride),
        x(block.x, 0),
        y_(block.y, 0),
        block_(block),
        mixture_(mixture) {}

  // Holds rows [first, first + count), then zeros.
  void fill(i64 first, i64 count) {
    const i64 kept = mixture_ ? 0 : count;
    std::fill(values + kept * stride, values + kRows * stride, T(0));
    if (mixture_) {
      for (i64 r = 0; r < count; ++r) mix(first + r, values + r * stride);
      return;
    }
    T factor[kRows];
    for (i64 r = 0; r < count; ++r) {
      values[r * stride + ones()] = factor[r] = T(block_.root_weight(first + r));
    }
    x.read(first, count, factor, values, stride);
    y_.read(first, count, factor, values + ones() + 1, stride);
  }

  i64 ones() const { return block_.x.columns; }

  const i64 width, stride;
  Buffer<T> values;
  Reader<T> x;

 private:
  void mix(i64 sketch_row, T* out) const {
    for (i64 t = sketch_row * mixture_->terms; t < (sketch_row + 1) * mixture_->terms; ++t) {
      const i64 row = mixture_->index[t];
      if (mixture_->coefficient[t] == 0 || row < 0 || row >= block_.rows) continue;
      const T factor = T(mixture_->coefficient[t] * block_.root_weight(row));
      x.template read<true>(row, 1, &factor, out, 0);
      out[ones()] += factor;
      y_.template read<true>(row, 1, &factor, out + ones() + 1, 0);
    }
  }

  Reader<T> y_;
  const Block& block_;
  const Mixture* mixture_;
};

// Threads that `items` elements of work can keep busy.
inline i64 useful_threads(i64 threads, i64 items) {
  return std::clamp<i64>(items >> 15, 1, std::max<i64>(threads, 1));
}
